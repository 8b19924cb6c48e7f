package namespacetest

import (
	"testing"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

// New returns a namespace that is closed when the test ends. Without root it
// skips the test.
func New(tb testing.TB) *namespace.Namespace {
	tb.Helper()
	testenv.NeedRoot(tb)
	ns, err := namespace.New()
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if err := ns.Close(); err != nil {
			tb.Error(err)
		}
	})
	return ns
}
