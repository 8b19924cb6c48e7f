package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Every example on the files in testdata runs as it stands, and the README and
// the manual each have one for every command that reads files.
func TestManualExamplesRun(t *testing.T) {
	t.Chdir("../..")
	example := regexp.MustCompile(`(?m)^go run \./cmd/fwdemo (.*testdata/.*)$`)
	for _, pattern := range []string{"README.md", "docs/*.md"} {
		pages, err := filepath.Glob(pattern)
		require.NoError(t, err)
		var commands []string
		for _, page := range pages {
			text, err := os.ReadFile(page)
			require.NoError(t, err)
			joined := strings.NewReplacer("\\\r\n", "", "\\\n", "").Replace(string(text))
			for _, match := range example.FindAllStringSubmatch(joined, -1) {
				args := strings.Fields(match[1])
				stdout, stderr, err := fwdemo(t, args...)
				require.NoError(t, err, "%s: %s", page, match[0])
				assert.NotEmpty(t, stdout, "%s: %s", page, match[0])
				assert.NotContains(t, strings.ToLower(stderr), "warn", "%s: %s", page, match[0])
				commands = append(commands, args[0])
			}
		}
		assert.Subset(t, commands, []string{"plan", "sim", "size", "routes"}, pattern)
	}
}
