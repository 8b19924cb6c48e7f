package project

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	module = "github.com/hotfib/hotfib/"
	root   = "../../.."
)

const (
	toFIB   = "lpm fib"
	toPlan  = toFIB + " solver cache/plan"
	toCache = toPlan + " cache"
	netlink = "github.com/vishvananda/ golang.org/x/sys"
)

// layers says which of our packages each one may link, and which other modules
// it may import through them. Every package may use the foundations.
var layers = map[string]struct{ ours, others string }{
	"internal/cidr":       {},
	"internal/int128":     {},
	"internal/infile":     {others: "golang.org/x/text"},
	"internal/namespace":  {others: netlink},
	"internal/nlsock":     {others: "golang.org/x/sys"},
	"internal/guard":      {"internal/nlsock", "github.com/cilium/ebpf golang.org/x/sys"},
	"internal/packet":     {},
	"internal/linuxroute": {ours: toFIB},
	"internal/synth":      {ours: toFIB},
	"internal/xdp":        {toCache, "github.com/cilium/ebpf golang.org/x/sys"},

	"lpm":               {},
	"solver":            {},
	"fib":               {ours: "lpm"},
	"cache/plan":        {ours: toPlan},
	"cache":             {ours: toCache},
	"cache/backendtest": {ours: toCache},
	"tcam":              {ours: toCache},
	"cache/metrics":     {toCache, "github.com/prometheus/client_golang"},
	"bgp":               {toCache, "github.com/osrg/gobgp golang.org/x/sys"},
	"flow":              {"internal/packet", "github.com/netsampler/goflow2"},
	"fib/kernel":        {toFIB + " internal/linuxroute internal/nlsock", netlink},
	"fib/routefile":     {toFIB + " internal/infile internal/linuxroute", "github.com/osrg/gobgp golang.org/x/text"},
	"ebpf":              {toCache + " internal/xdp internal/guard internal/nlsock", "github.com/cilium/ebpf " + netlink},
}

var foundations = []string{"internal/cidr", "internal/int128"}

// owner returns the package whose layer a package shares: the one that it is
// internal to, or else itself.
func owner(name string) string {
	name, _, _ = strings.Cut(name, "/internal/")
	return name
}

func TestImportsPointOneWay(t *testing.T) {
	list := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./...")
	list.Dir = root
	out, err := list.Output()
	require.NoError(t, err)
	imports := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		fields := strings.Fields(line)
		imports[strings.TrimPrefix(fields[0], module)] = fields[1:]
	}

	for name := range imports {
		if strings.HasPrefix(name, "internal/testkit/") {
			continue
		}
		for _, path := range imports[name] {
			assert.NotContains(t, path, module+"internal/testkit/", "%s is no test", name)
		}
		layer, listed := layers[owner(name)]
		if !listed {
			assert.Regexp(t, "^cmd/", name, "a new package needs a place among the layers")
			continue
		}
		for queue := slices.Clone(imports[name]); len(queue) > 0; queue = queue[1:] {
			path := queue[0]
			if ours, ok := strings.CutPrefix(path, module); ok {
				allowed := slices.Concat(strings.Fields(layer.ours), foundations, []string{owner(name)})
				assert.Contains(t, allowed, owner(ours), "%s links %s", name, ours)
				queue = append(queue, imports[ours]...)
			} else if host, _, _ := strings.Cut(path, "/"); strings.Contains(host, ".") {
				allowed := slices.ContainsFunc(strings.Fields(layer.others), func(p string) bool { return strings.HasPrefix(path, p) })
				assert.True(t, allowed, "%s links %s", name, path)
			}
		}
	}
	for name := range layers {
		assert.Contains(t, imports, name)
	}
}
