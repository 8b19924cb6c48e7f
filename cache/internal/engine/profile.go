package engine

import (
	"slices"
	"sort"

	"github.com/hotfib/hotfib/cache/plan"
	"github.com/hotfib/hotfib/internal/cidr"
)

// profile is the demand that a plan was made for, in order, so that two searches
// give the demand within any prefix. It prices what route changes do to the plan.
type profile [families][]point

type point struct {
	key cidr.Key
	sum float64 // the demand of its family up to and including it
}

func newProfile(demand []plan.Demand, unit float64) (p profile) {
	var counts [families]int
	for _, d := range demand {
		counts[hostOf(d.Addr).family]++
	}
	for family := range p {
		p[family] = make([]point, 0, counts[family])
	}
	for _, d := range demand {
		host := hostOf(d.Addr)
		p[host.family] = append(p[host.family], point{host.key, unit * float64(d.Weight)})
	}
	for _, points := range p {
		slices.SortFunc(points, func(a, b point) int { return compareKeys(a.key, b.key) })
		for i := 1; i < len(points); i++ {
			points[i].sum += points[i-1].sum
		}
	}
	return p
}

// thin keeps at most so many points of each family, in even steps of demand. A
// heavy destination stays, and light ones merge with their neighbours.
func (p *profile) thin(limit int) {
	for family, points := range p {
		if len(points) <= limit {
			continue
		}
		step := points[len(points)-1].sum / float64(limit)
		var kept []point
		last := 0.0
		for _, point := range points {
			if point.sum-last >= step {
				kept, last = append(kept, point), point.sum
			}
		}
		p[family] = kept
	}
}

func (p *profile) bounds(s span) (start, end int) {
	points, last := p[s.family], s.last()
	start = sort.Search(len(points), func(i int) bool { return !points[i].key.Less(s.key) })
	return start, start + sort.Search(len(points)-start, func(i int) bool { return last.Less(points[start+i].key) })
}

func (p *profile) points(s span) []point {
	start, end := p.bounds(s)
	return p[s.family][start:end]
}

// before returns the demand of a family's first n points.
func (p *profile) before(family uint8, n int) float64 {
	if n == 0 {
		return 0
	}
	return p[family][n-1].sum
}

func (p *profile) within(s span) float64 {
	start, end := p.bounds(s)
	return p.before(s.family, end) - p.before(s.family, start)
}
