package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestGuardEscapesHoweverWritesAreSplit(t *testing.T) {
	const text = "Zürich\t€\x1b[2J\r\a\x7f\u009b\x9b\u202e\xe2\x82\n"
	for size := 1; size <= len(text); size++ {
		var out strings.Builder
		w := &guardedWriter{raw: &out}
		for rest := text; rest != ""; rest = rest[min(size, len(rest)):] {
			_, err := w.Write([]byte(rest[:min(size, len(rest))]))
			require.NoError(t, err)
		}
		assert.Equal(t, "Zürich\t€"+`\u001b[2J\u000d\u0007\u007f\u009b\x9b\u202e\xe2\x82`+"\n", out.String())
	}
}

func TestControlCodesInFilesAreNotPrinted(t *testing.T) {
	guarded := func(args ...string) string {
		var out strings.Builder
		root := newRootCommand()
		root.SetArgs(args)
		root.SetOut(&out)
		root.SetErr(&out)
		guardOutput(root)
		require.NoError(t, root.ExecuteContext(t.Context()))
		return out.String()
	}
	const table = "10.0.0.0/8 via(@a%1B]0;b%07%C2%9B)\n"
	routes, traffic := inputFile(t, table), inputFile(t, "10.0.0.1\n")
	assert.Equal(t, table, guarded("routes", routes))

	plan := []string{"plan", "--routes", routes, "--traffic", traffic, "--capacity", "1"}
	assert.NotRegexp(t, "[\x1b\a\u009b]", guarded(plan...))

	var encoded strings.Builder
	var decoded string
	require.NoError(t, printJSON(&guardedWriter{raw: &encoded}, "a\x7f\u009b"))
	assert.NotRegexp(t, "[\x7f\u009b]", encoded.String())
	require.NoError(t, json.Unmarshal([]byte(encoded.String()), &decoded))
	assert.Equal(t, "a\x7f\u009b", decoded)

	_, _, err := fwdemo(t, "routes", "no\nsuch\x1b")
	assert.ErrorContains(t, err, `no\u000asuch\u001b`)
}
