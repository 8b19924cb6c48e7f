package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/cache/plan"
)

// planArgs is a command line whose hot /8 covers a local route, and so needs a punt.
func planArgs(t *testing.T, more ...string) []string {
	t.Helper()
	args := []string{"plan"}
	for flag, text := range map[string]string{
		"routes":  "10.0.0.0/8 192.0.2.1\n10.1.0.0/16 local()\n20.0.0.0/8 drop\n30.0.0.0/8\n2001:db8::/32 <uplink>\n",
		"traffic": "10.0.0.1 50\n10.255.0.1 50\n20.0.0.1 20\n30.0.0.1 10\n2001:db8::1 5\n10.1.0.1 7\n40.0.0.1 8\n",
	} {
		args = append(args, "--"+flag, tempFile(t, flag, text))
	}
	return append(args, more...)
}

func planFields(t *testing.T, more ...string) (fields map[string]json.RawMessage) {
	t.Helper()
	stdout, _, err := fwdemo(t, planArgs(t, append(more, "--json")...)...)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal([]byte(stdout), &fields))
	return fields
}

func TestPlanJSON(t *testing.T) {
	fields := planFields(t, "--capacity", "6", "--v6-slots", "2", "--planner", "optimal")
	for name, want := range map[string]string{"total": "150", "hit": "135", "bound": "135", "used_slots": "6", "entries": `[
		{"prefix": "10.0.0.0/8", "next_hop": "192.0.2.1"}, {"prefix": "10.1.0.0/16", "punt": true},
		{"prefix": "20.0.0.0/8", "next_hop": "drop"}, {"prefix": "30.0.0.0/8", "next_hop": "30.0.0.0/8"},
		{"prefix": "2001:db8::/32", "next_hop": "<uplink>"}]`,
	} {
		require.JSONEq(t, want, string(fields[name]), name)
	}
	require.Contains(t, fields, "solve_seconds")
	require.Equal(t, "130", string(planFields(t, "--capacity", "6", "--v6-slots", "4", "--planner", "optimal")["hit"]))
	require.Equal(t, "35", string(planFields(t, "--capacity", "6", "--planner", "optimal", "--no-punts")["hit"]))
	require.Equal(t, "null", string(planFields(t, "--capacity", "6", "--planner", "punt-greedy")["bound"]))
	require.Equal(t, `"compact"`, string(planFields(t, "--capacity", "6")["planner"]))
}

func TestPlanForAChip(t *testing.T) {
	for flags, hit := range map[string]string{
		"--capacity 3": "120", "--capacity 3 --v4-pool 2": "105", "--capacity 9 --v6-lengths none": "130",
		"--capacity 9 --max-actions 1": "100", "--capacity 9 --v4-lengths 0-9": "85", "--capacity 2 --no-nesting --v4-pool 1": "55",
	} {
		fields := planFields(t, strings.Fields(flags)...)
		require.Equal(t, [2]string{hit, hit}, [2]string{string(fields["hit"]), string(fields["bound"])}, flags)
	}
}

func TestPlanRunsEveryPlanner(t *testing.T) {
	help, _, err := fwdemo(t, "plan", "--help")
	require.NoError(t, err)
	for _, name := range plan.Names() {
		require.Contains(t, help, name)
		require.Equal(t, "[]", string(planFields(t, "--capacity", "0", "--planner", name)["entries"]), name)
		if fields := planFields(t, "--capacity", "3", "--planner", name); name != "punt-greedy" {
			require.Equal(t, string(fields["hit"]), string(fields["bound"]), name)
		}
	}
}

func TestPlanText(t *testing.T) {
	stdout, _, err := fwdemo(t, planArgs(t, "--capacity", "2", "--planner", "optimal")...)
	require.NoError(t, err)
	require.Contains(t, stdout, `routes   5
entries  2 in 2 of 2 slots
punts    1
hit      100 of 150 packets (66.67%)
bound    100: no plan of this kind is better

10.0.0.0/8   192.0.2.1
10.1.0.0/16  (punt)
`)
}

func TestPlanRejects(t *testing.T) {
	for want, args := range map[string][]string{
		"needs --routes, --traffic and --capacity": {},
		"choose from leaves":                       {"--capacity", "1", "--planner", "best"},
		"actions; compact and disjoint can":        {"--capacity", "1", "--planner", "optimal", "--max-actions", "9"},
		"compact cannot plan without punts":        {"--capacity", "1", "--no-punts"},
		"optimal solves the same problem":          {"--capacity", "3", "--planner", "punt-dp", "--limit-bytes", "10"},
	} {
		stdout, _, err := fwdemo(t, planArgs(t, args...)...)
		require.ErrorContains(t, err, want)
		require.Empty(t, stdout)
	}
}
