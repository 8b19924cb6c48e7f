package compact

import "context"

var ErrPriceTooLow = errPriceTooLow

func TrieSize(ctx context.Context, problem Problem) (int, error) {
	trie, err := newSpaceTrie(ctx, problem, [2]worth{})
	if err != nil {
		return 0, err
	}
	return int(trie.size), nil
}

// BestWithoutShortCuts returns the best hit, by an unlimited search of the whole trie.
func BestWithoutShortCuts(ctx context.Context, problem Problem) (int64, error) {
	trie, err := newSpaceTrie(ctx, problem, [2]worth{})
	if err != nil {
		return 0, err
	}
	exact := priceSearch{pricePass: newPricePass(trie).over(trie.families, trie.capacity), rigour: bestOfAll}
	err = exact.solve(ctx, trie.total().Div(trie.capacity+1))
	return weightOf(exact.best.worth), err
}

// SolveAboveHalf solves on a trie that is trimmed at half the weight a slot.
func SolveAboveHalf(ctx context.Context, problem Problem, weight int64) (Solution, error) {
	half := worthOfWeight(weight).Div(2)
	return solveAbove(ctx, problem, [2]worth{half, half})
}
