//go:build long

package xdp

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

// The verifier sees another program for each choice of constants.
func TestEveryVariantLoads(t *testing.T) {
	for _, miss := range []Miss{MissStack, MissFIB, MissRedirect} {
		for _, array := range []bool{false, true} {
			t.Run(fmt.Sprintf("miss=%d,array=%t", miss, array), func(t *testing.T) {
				f := newFixture(t, Options{Array: array, Miss: miss, SampleRate: 100, Lease: 1})
				for _, fences := range []bool{false, true} {
					require.NoError(t, f.spec.Variables[bpfVarWeakOrdering].Set(fences))
					loadForEachHook(t, f)
				}
			})
		}
	}
	t.Run("no lease and no samples", func(t *testing.T) { loadForEachHook(t, newFixture(t, Options{})) })
}

func loadForEachHook(t *testing.T, f *fixture) {
	program, err := f.LoadTC()
	require.NoError(t, err)
	require.NoError(t, program.Close())
	for _, in := range []Ingress{{Virtual: true}, {Native: true}, {Native: true, Virtual: true}, {Native: true, TCBehind: true}} {
		in.Ifindex = 1
		program, err := f.Load(in)
		require.NoError(t, err, "%+v", in)
		require.NoError(t, program.Close())
	}
}
