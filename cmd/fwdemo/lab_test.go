package main

import (
	"encoding/json"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

func needLab(t *testing.T) {
	t.Helper()
	if runtime.GOOS != "linux" {
		_, _, err := fwdemo(t, "lab")
		require.ErrorContains(t, err, "Linux-only")
		t.Skip("needs Linux")
	}
	testenv.NeedRoot(t)
}

func TestLabJSON(t *testing.T) {
	needLab(t)
	stdout, stderr, err := fwdemo(t, "lab", "--json")
	require.NoError(t, err)
	assert.Empty(t, stderr)
	var report struct {
		Sent, Delivered int
		Wrong           *int
		HitRatio        float64 `json:"hit_ratio"`
		Modes           []labMode
	}
	require.NoError(t, json.Unmarshal([]byte(stdout), &report))
	require.Len(t, report.Modes, 2)
	assert.Equal(t, ebpf.ModeNative, report.Modes[0].Mode)
	assert.Equal(t, ebpf.ModeGeneric, report.Modes[1].Mode)
	assert.Equal(t, report.Modes[0].Sent+report.Modes[1].Sent, report.Sent)
	assert.Greater(t, report.Sent, 1000)
	assert.Equal(t, report.Sent, report.Delivered)
	assert.Equal(t, new(0), report.Wrong)
	assert.Positive(t, report.HitRatio)
	assert.Less(t, report.HitRatio, 1.0)
}

func TestLabText(t *testing.T) {
	needLab(t)
	stdout, _, err := fwdemo(t, "lab", "--xdp-mode", "generic", "--layout", "array", "--slow-path", "go")
	require.NoError(t, err)
	assert.Contains(t, stdout, "layout array, slow path go")
	assert.Contains(t, stdout, "generic")
	assert.NotContains(t, stdout, "native")
	assert.Contains(t, stdout, "delivered and 0 wrong")
}

func TestLabInEveryMode(t *testing.T) {
	needLab(t)
	stdout, _, err := fwdemo(t, "lab", "--xdp-mode", "all")
	require.NoError(t, err)
	assert.Regexp(t, `(?s) native .* generic .* tc .* and 0 wrong`, stdout)
}

func TestLabRefusesUnknownChoices(t *testing.T) {
	for _, flag := range []string{"--scenario", "--xdp-mode", "--layout", "--slow-path"} {
		stdout, _, err := fwdemo(t, "lab", flag, "other")
		assert.ErrorContains(t, err, flag)
		assert.ErrorContains(t, err, "choose from")
		assert.Empty(t, stdout)
	}
}
