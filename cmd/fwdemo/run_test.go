package main

import (
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRunBadFlags(t *testing.T) {
	const on = "--interfaces no-such-link "
	for args, want := range map[string]string{
		"":                      "run needs --interfaces",
		"--interfaces a,,b":     "an empty name",
		"--interfaces a,b,a":    `names "a" twice`,
		on + "extra":            `unknown command "extra"`,
		on + "--capacity -1":    "must be at least 0",
		on + "--capacity many":  `invalid argument "many"`,
		on + "--interval 0":     "--interval must be above 0",
		on + "--interval 30":    "missing unit",
		on + "--sample 0":       "must be at least 1",
		on + "--xdp-mode fast":  "generic",
		on + "--layout hash":    "array",
		on + "--miss drop":      "stack",
		on + "--miss redirect":  "go together",
		on + "--miss-device a":  "go together",
		on + "--family ipx":     "choose from both, ipv4, ipv6",
		on + "--waive firewall": "choose from nftables, iptables, ipsec, rp_filter, tc",
		on + "--planner best":   "compact",
		on + "--metrics 9464":   "--metrics: address 9464: missing port",
		on + "--log-level loud": `invalid argument "loud"`,
	} {
		stdout, _, err := fwdemo(t, strings.Fields("run "+args)...)
		assert.ErrorContains(t, err, want, args)
		assert.Empty(t, stdout, args)
	}
	if runtime.GOOS != "linux" {
		_, _, err := fwdemo(t, strings.Fields("run "+on)...)
		assert.ErrorContains(t, err, "only on Linux")
	}
}

func TestRunNoAdmit(t *testing.T) {
	for _, noAdmit := range []bool{false, true} {
		c := runCommand{noAdmit: noAdmit, planning: plannerFlags{name: "compact"}}
		c.mirror.Interfaces, c.cache.Interval = []string{"a"}, 1
		require.NoError(t, c.checkFlags())
		assert.Equal(t, noAdmit, c.cache.AdmitRate < 0)
	}
}
