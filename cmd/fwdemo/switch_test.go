package main

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/switchlab"
)

const switchArgs = "switch --listen 127.0.0.1:0 --as 4200000000 --router-id 198.18.0.3 --routes-from 127.0.0.2 --flows 127.0.0.1:0 --capacity 3"

// switchManual returns the first block of code under a heading of the manual's page.
func switchManual(t testing.TB, heading string) string {
	page, err := os.ReadFile("../../docs/switch.md")
	require.NoError(t, err)
	_, section, found := strings.Cut(strings.ReplaceAll(string(page), "\r\n", "\n"), "# "+heading+"\n")
	require.True(t, found, heading)
	return strings.Split(section, "```\n")[1]
}

func TestSwitchManualShowsTheLabsConfigurations(t *testing.T) {
	for heading, config := range map[string]string{"BIRD as the router": switchlab.RouterConfig, "BIRD as the switch": switchlab.SwitchConfig} {
		assert.Equal(t, strings.ReplaceAll(config, "\r\n", "\n"), switchManual(t, heading))
	}
}

func TestSwitchRefusesBadFlags(t *testing.T) {
	t.Chdir(t.TempDir())
	files := map[string]string{"empty": "\n", "two": "a\nb\n", "long": strings.Repeat("k", 81), "notes": "mine\n"}
	for name, text := range files {
		require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
	}
	for flags, want := range map[string]string{
		"--listen 179":                          "--listen: address 179: missing port",
		"--flows 6343":                          "--flows: address 6343: missing port",
		"--as 0":                                "from 1 to 4294967295",
		"--as 4294967296":                       "from 1 to 4294967295",
		"--as 1.65536":                          "from 1 to 4294967295",
		"--capacity 0":                          "at least 1",
		"--routes-from 127.0.0.4":               "only one address",
		"--install-to 127.0.0.2":                "cannot both give the routes and take the entries",
		"--install-to 127.0.0.3,leaf1":          `"leaf1" is not an IP address`,
		"--exclude 198.18.0.0/33":               "neither a prefix nor an address",
		"--interval 0":                          "above 0",
		"--hold-time 1s":                        "from 3 to 65535",
		"--key-file absent":                     "--key-file: open absent",
		"--key-file empty":                      "one line",
		"--key-file two":                        "one line",
		"--key-file long":                       "at most 80",
		"--key-file notes --save-routes notes":  "would overwrite",
		"--save-routes a --save-samples ./a":    "would overwrite",
		"--save-routes absent/routes":           "save the routes",
		"--save-routes .":                       "not a regular file",
		"--save-samples notes":                  "not a whole file of saved samples",
		"--save-routes notes --metrics nowhere": "--metrics",
	} {
		stdout, _, err := fwdemo(t, strings.Fields(switchArgs+" "+flags)...)
		assert.ErrorContains(t, err, want, flags)
		assert.Empty(t, stdout, flags)
	}
	_, _, err := fwdemo(t, "switch", "--as", "1")
	assert.ErrorContains(t, err, `"capacity", "flows", "listen", "router-id", "routes-from" not set`)

	left, err := filepath.Glob("*")
	require.NoError(t, err)
	require.Len(t, left, len(files))
	for name, want := range files {
		text, err := os.ReadFile(name)
		require.NoError(t, err)
		assert.Equal(t, want, string(text))
	}
}

func TestSwitchFlagValues(t *testing.T) {
	var as uint32
	require.NoError(t, asNumber(&as)("64086.59904"))
	assert.EqualValues(t, 4_200_000_000, as)

	var prefixes []netip.Prefix
	require.NoError(t, listOf(&prefixes, parsePrefixOrAddress)("198.18.0.0/15, 2001:db8::1"))
	assert.Equal(t, []netip.Prefix{netip.MustParsePrefix("198.18.0.0/15"), netip.MustParsePrefix("2001:db8::1/128")}, prefixes)

	path := filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.WriteFile(path, []byte("\ufeff a key \r\n"), 0o600))
	key, err := readKey(path)
	require.NoError(t, err)
	assert.Equal(t, " a key ", key)
}

func TestLabRefusesFlagsOfTheOtherScenario(t *testing.T) {
	_, _, err := fwdemo(t, "lab", "--scenario", "switch", "--layout", "array")
	assert.ErrorContains(t, err, "--layout is for --scenario xdp")
}
