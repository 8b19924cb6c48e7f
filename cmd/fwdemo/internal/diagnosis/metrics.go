package diagnosis

import (
	"cmp"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hotfib/hotfib/ebpf"
	"github.com/hotfib/hotfib/fib/kernel"
)

func byReason(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"reason"}, nil)
}

var (
	packets = map[string]*prometheus.Desc{
		"punt": byReason("hotfib_punts_total", "Packets that matched an entry but took the slow path, by reason."),
		"miss": byReason("hotfib_misses_total", "Packets that missed, by reason."),
		"pass": byReason("hotfib_passed_total", "Packets that went to the kernel without a lookup, by reason."),
	}
	obstacles = prometheus.NewDesc("hotfib_obstacles", "Things on the host for which some or all packets are left to the kernel, by kind.", []string{"kind"}, nil)
)

// Describe implements [prometheus.Collector].
func (Router) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range packets {
		out <- desc
	}
	out <- obstacles
}

// Collect implements [prometheus.Collector].
func (r Router) Collect(out chan<- prometheus.Metric) {
	reasons, _ := r.Backend.Reasons() // the cache fails to read its counts too, and reports that
	for _, reason := range reasons {
		out <- prometheus.MustNewConstMetric(packets[reason.Result], prometheus.CounterValue, float64(reason.Packets), reason.Name)
	}

	counts := map[string]int{"interface": 0, "other": 0}
	for w := ebpf.WaiveNftables; w <= ebpf.WaiveIPVS; w <<= 1 {
		counts[w.String()] = 0
	}
	for _, f := range r.Backend.Findings() {
		counts[cmp.Or(f.Waiver.String(), "other")]++
	}
	counts["other"] += len(r.withObjection(r.withObjection(nil, kernel.IPv4), kernel.IPv6))
	for _, i := range r.Backend.Interfaces() {
		if i.Obstacle != "" {
			counts["interface"]++
		}
	}
	for kind, n := range counts {
		out <- prometheus.MustNewConstMetric(obstacles, prometheus.GaugeValue, float64(n), kind)
	}
}
