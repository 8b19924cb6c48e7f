package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// inputFile returns the path of a new file with the given content.
func inputFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "input")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

const twoPeers = `BGP4MP|1|A|192.0.2.1|1|10.0.0.0/8|1|IGP|192.0.2.1|0|0||NAG||
BGP4MP|1|A|192.0.2.2|1|10.1.0.0/16|1|IGP|192.0.2.2|0|0||NAG||
BGP4MP|1|A|192.0.2.2|1|10.0.0.0/8|1|IGP|192.0.2.2|0|0||NAG||
`

func TestRoutesCommand(t *testing.T) {
	path := inputFile(t, twoPeers)
	out, warned, err := fwdemo(t, "routes", path)
	require.NoError(t, err)
	assert.Equal(t, "10.0.0.0/8 192.0.2.2\n10.1.0.0/16 192.0.2.2\n", out)
	assert.Equal(t, "fwdemo: warning: "+path+": using peer 192.0.2.2, which has the most routes (2); the file has 2 peers: 192.0.2.2, 192.0.2.1\n", warned)

	out, _, err = fwdemo(t, "routes", path, "--peer", "192.0.2.1")
	require.NoError(t, err)
	assert.Equal(t, "10.0.0.0/8 192.0.2.1\n", out)

	out, _, err = fwdemo(t, "routes", path, "--peer", "all")
	require.NoError(t, err)
	assert.Equal(t, "10.0.0.0/8 192.0.2.1\n10.1.0.0/16 192.0.2.2\n", out)

	_, _, err = fwdemo(t, "routes", inputFile(t, "\xd4\xc3\xb2\xa1"))
	assert.ErrorContains(t, err, "this is a packet capture: it holds traffic, not routes; give it to --traffic")

	out, _, err = fwdemo(t, "routes", inputFile(t, "::/0 dev a\n::/0 dev b table 7\n"), "--table", "7")
	require.NoError(t, err)
	assert.Equal(t, "::/0 connected(@b)\n", out)

	cut := inputFile(t, twoPeers[:80])
	out, _, err = fwdemo(t, "routes", cut)
	assert.ErrorContains(t, err, "--accept-cut")
	assert.Empty(t, out)
	out, _, err = fwdemo(t, "routes", cut, "--accept-cut")
	require.NoError(t, err)
	assert.Equal(t, "10.0.0.0/8 192.0.2.1\n", out)

	_, _, err = fwdemo(t, "routes", t.TempDir())
	assert.Error(t, err)
}

func stdinInput(ctx context.Context, stdin io.Reader) *input {
	cmd := &cobra.Command{}
	cmd.SetContext(ctx)
	cmd.SetIn(stdin)
	cmd.SetErr(io.Discard)
	in := newInput(cmd)
	in.routesPath = "-"
	return in
}

func TestUpdatesAreThoseOfTheRoutesPeer(t *testing.T) {
	in := stdinInput(t.Context(), strings.NewReader(twoPeers))
	in.updatesPath = inputFile(t, strings.SplitAfter(twoPeers, "\n")[0]+"BGP4MP|2|W|192.0.2.2|1|10.1.0.0/16\n")
	_, err := in.routes()
	require.NoError(t, err)
	var prefixes []string
	for change, err := range in.updates() {
		require.NoError(t, err)
		prefixes = append(prefixes, change.Prefix.String())
	}
	assert.Equal(t, []string{"10.1.0.0/16"}, prefixes)

	in.trafficPath = "-"
	_, err = in.demand()
	assert.ErrorContains(t, err, "only one file can come from standard input")
}

func TestCancelEndsAReadThatWaits(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r, w := io.Pipe()
	defer w.Close()
	go func() {
		fmt.Fprintln(w, "10.0.0.0/8")
		cancel()
	}()
	_, err := stdinInput(ctx, r).routes()
	assert.ErrorIs(t, err, context.Canceled)
}
