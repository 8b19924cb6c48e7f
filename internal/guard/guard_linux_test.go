package guard

import (
	"log/slog"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/namespace"
	"github.com/hotfib/hotfib/internal/testkit/namespacetest"
	"github.com/hotfib/hotfib/internal/testkit/testenv"
)

const patience = time.Minute

// The indexes of a rig's devices. The program is on in and on port, whose
// master is br.
const in, out, port, br = 100, 200, 300, 400

var indexes = map[string]int{"in": in, "out": out, "port": port, "br": br}

type rig struct {
	t  testing.TB
	ns *namespace.Namespace
	*Guard
}

func newRig(t testing.TB, config Config) *rig {
	for _, program := range []string{"ip", "tc", "nft", "iptables-legacy", "iptables-nft"} {
		if _, err := exec.LookPath(program); err != nil {
			testenv.Skip(t, "needs the program "+program)
		}
	}
	return newBareRig(t, config)
}

// newBareRig returns a rig for tests that run no scripts.
func newBareRig(t testing.TB, config Config) *rig {
	r := &rig{t: t, ns: namespacetest.New(t)}
	for _, name := range []string{"in", "out", "port", "spare", "br"} {
		attrs := netlink.NewLinkAttrs()
		attrs.Name, attrs.Index = name, indexes[name]
		var device netlink.Link = &netlink.Veth{LinkAttrs: attrs, PeerName: name + "-peer", PeerTxQLen: -1}
		if name == "br" {
			device = &netlink.Bridge{LinkAttrs: attrs}
		}
		require.NoError(t, r.ns.Netlink.LinkAdd(device))
		require.NoError(t, r.ns.Netlink.LinkSetUp(device))
		if name == "in" {
			require.NoError(t, r.ns.AddAddress(device, netip.MustParsePrefix("198.18.0.1/24"), netip.MustParsePrefix("2001:db8::1/64")))
		}
	}
	require.NoError(t, r.ns.Netlink.LinkSetMasterByIndex(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: port}}, br))
	config.Enter = r.ns.Do
	require.NoError(t, r.ns.Do(func() (err error) { r.Guard, err = Start(config); return err }))
	t.Cleanup(r.Close)
	r.SetAttached(map[int]Attachment{in: {XDP: true}, port: {}})
	r.Sync()
	return r
}

// run runs a shell script in the namespace.
func (r *rig) run(script string) string {
	r.t.Helper()
	var output strings.Builder
	cmd := exec.Command("sh", "-ec", script)
	cmd.Stdout, cmd.Stderr = &output, &output
	require.NoError(r.t, r.ns.Start(cmd))
	require.NoError(r.t, cmd.Wait(), "%s: %s", script, &output)
	return output.String()
}

// found returns the findings, one a line.
func (r *rig) found() string {
	var lines []string
	for _, f := range r.Verdict().Findings {
		lines = append(lines, f.Kind.String()+": "+f.Scope()+": "+f.What)
	}
	return strings.Join(lines, "\n")
}

// check runs each script and then undo. The findings after the script must
// match its pattern, and an empty pattern wants none.
func (r *rig) check(undo string, cases [][2]string) {
	r.t.Helper()
	for _, c := range cases {
		r.run(undo + "\n" + c[0])
		r.Sync()
		assert.Regexp(r.t, "^"+c[1]+"$", r.found(), c[0])
	}
	r.run(undo)
	r.Sync()
	assert.Empty(r.t, r.found())
}

func chain(family, hook, rest string) string {
	kind := "filter"
	if name, ok := strings.CutPrefix(hook, "nat "); ok {
		kind, hook = "nat", name
	}
	return "nft -f - <<END\ntable " + family + " t {\nchain empty {\n}\nchain deny {\ndrop\n}\nchain c {\ntype " + kind + " hook " + hook + " priority 0; " + rest + "\n}\n}\nEND"
}

func TestNftables(t *testing.T) {
	const all, only4, only6 = "nftables: all packets: .*", "nftables: IPv4 packets: .*", "nftables: IPv6 packets: .*"
	newRig(t, Config{}).check("nft flush ruleset", [][2]string{
		{chain("inet", "forward", "policy drop;"), "nftables: all packets: the nftables chain inet t c, on the forward hook, has the policy drop"},
		{chain("ip", "prerouting", "udp dport 9 drop"), only4 + "prerouting.*drop"},
		{chain("ip6", "postrouting", "ip6 hoplimit set 9"), only6 + "payload set"},
		{chain("inet", "forward", "ip6 daddr 2001:db8:f::/48 reject"), only6 + "reject"},
		{chain("inet", "forward", "ip6 nexthdr udp drop; ip protocol udp drop"), all},
		{chain("inet", "forward", "meta nfproto != ipv6 drop"), all},
		{chain("inet", "forward", "ct state established accept; jump empty; ip ttl 9 goto deny"), only4 + "drop"},
		{chain("inet", "forward", "ct state vmap { established : accept, invalid : drop }"), all + "verdict map"},
		{chain("inet", "forward", "meta mark set 1"), all + "meta set"},
		{chain("inet", "forward", "tcp flags syn tcp option maxseg size set rt mtu"), all + "exthdr set"},
		{chain("inet", "forward", "counter"), all + "counter"},
		{chain("inet", "forward", "log accept"), all + "log"},
		{chain("inet", "prerouting", "notrack"), all + "notrack"},
		{chain("ip", "nat postrouting", "oifname out masquerade"), only4 + "masq"},
		{chain("ip", "nat prerouting", "ip daddr 198.18.0.1 dnat to 198.18.9.9"), only4 + "nat"},
		{chain("inet", "prerouting", "ip daddr 198.18.0.2 drop"), only4},
		{chain("inet", "prerouting", "ip daddr 198.18.0.0/24 drop"), only4},
		{chain("inet", "prerouting", "ip daddr != 198.18.0.1 drop"), only4},
		{chain("inet", "prerouting", "ip daddr and 255.255.0.255 == 198.18.0.1 drop"), only4},
		{chain("inet", "prerouting", "iif != lo drop"), all},
		{chain("inet", "prerouting", `iifname "lo*" drop`), all},
		{chain("inet", "prerouting", "log iif lo drop"), all},
		{chain("inet", "prerouting", "fib saddr . iif oif missing drop"), all},
		{chain("netdev", "ingress device in", "policy drop;"), "nftables: all packets that arrive on in: .*"},
		{chain("netdev", "ingress devices = { spare, in }", "ether type ip6 drop"), "nftables: IPv6 packets that arrive on in: .*"},
		{chain("inet", "ingress device in", "drop"), "nftables: all packets that arrive on in: .*"},
		{chain("netdev", "egress device out", "drop"), "nftables: all packets that leave by out: .*"},
		{chain("bridge", "input", "drop"), "nftables: all packets that arrive on br: .*"},
		{chain("bridge", "output", "drop"), "nftables: all packets that leave by br: .*"},
		{"iptables-nft -P FORWARD DROP", only4 + "ip filter FORWARD.*policy drop"},
		{"iptables-nft -t mangle -A FORWARD -j TTL --ttl-set 9", only4 + "TTL"},
		{"iptables-nft -A FORWARD -m recent --set -j ACCEPT", only4 + "recent"},

		{chain("inet", "forward", "policy accept;"), ""},
		{chain("inet", "forward", "ip saddr { 240.0.0.1, 240.0.0.9 } udp dport 1-9 counter accept; jump empty; return"), ""},
		{chain("inet", "input", "policy drop; ct state established accept"), ""},
		{chain("inet", "output", "policy drop;"), ""},
		{chain("ip", "nat output", "dnat to 198.18.9.9"), ""},
		{chain("ip", "nat postrouting", ""), ""},
		{chain("inet", "prerouting", "ip daddr 198.18.0.1 drop; ip6 saddr 2001:db8::1 jump deny; fib daddr type local drop; iif lo notrack"), ""},
		{chain("inet", "postrouting", "oifname lo drop; meta skuid 5 drop"), ""},
		{chain("inet", "forward", "policy drop;") + "\nnft 'add table inet t { flags dormant; }'", ""},
		{chain("netdev", "ingress device in", "ether type arp drop; ip daddr 198.18.0.1 drop"), ""},
		{chain("netdev", "ingress device spare", "drop"), ""},
		{chain("bridge", "forward", "drop"), ""},
		{chain("arp", "input", "drop"), ""},
		{"iptables-nft -N u; iptables-nft -A FORWARD -m conntrack --ctstate NEW -j u; iptables-nft -P INPUT DROP", ""},
		{"iptables-nft -t raw -A PREROUTING -i lo -j DROP; iptables-nft -t raw -A PREROUTING -m addrtype --dst-type LOCAL -j DROP", ""},
	})
}

func TestIptables(t *testing.T) {
	for _, f := range []struct{ command, family, own, other string }{
		{"iptables-legacy", "IPv4", "198.18.0.1", "198.18.0.1/24"},
		{"ip6tables-legacy", "IPv6", "2001:db8::1", "2001:db8::1/64"},
	} {
		undo := "x() { " + f.command + ` "$@"; }; printf '*%s\nCOMMIT\n' filter mangle raw nat | ` + f.command + "-restore; x -P FORWARD ACCEPT"
		found := "iptables: " + f.family + " packets: the chain "
		newRig(t, Config{}).check(undo, [][2]string{
			{"x -P FORWARD DROP", found + "FORWARD of " + f.command + " -t filter leads to DROP"},
			{"x -N a; x -N b; x -A b -p udp --dport 9 -j REJECT; x -A a -g b; x -A FORWARD -j a", found + "FORWARD.*REJECT"},
			{"x -A FORWARD", found + ".*only counts"},
			{"x -t nat -A POSTROUTING -j MASQUERADE", found + "POSTROUTING.*MASQUERADE"},
			{"x -t nat -A PREROUTING -d " + f.own + " -j REDIRECT", found + "PREROUTING.*REDIRECT"},
			{"x -t raw -A PREROUTING -d " + f.other + " -j DROP", found + "PREROUTING.*raw.*"},
			{"x -t raw -A PREROUTING ! -d " + f.own + " -j DROP", found + ".*"},
			{"x -t raw -A PREROUTING ! -s " + f.own + " -j DROP", found + ".*"},
			{"x -t raw -A PREROUTING -i lo+ -j DROP", found + ".*"},
			{"x -t mangle -A POSTROUTING ! -o lo -j DROP", found + ".*"},
			{"x -t mangle -A PREROUTING -m addrtype ! --dst-type LOCAL -j DROP", found + ".*"},

			{"x -A INPUT -j DROP; x -A OUTPUT -j DROP; x -t nat -A OUTPUT -j REDIRECT", ""},
			{"x -N a; x -N b; x -A b -j DROP; x -A INPUT -j b; x -A FORWARD -j a; x -A FORWARD -p udp -j ACCEPT", ""},
			{"for own in '-d " + f.own + "' '-s " + f.own + "' '-i lo' '-m addrtype --dst-type LOCAL'; do x -t raw -A PREROUTING $own -j DROP; done", ""},
			{"x -t mangle -A POSTROUTING -o lo -j DROP", ""},
		})
	}
}

func TestLookingMakesNoLegacyTable(t *testing.T) {
	assert.Empty(t, newRig(t, Config{}).run("cat /proc/net/ip*_tables_names 2>/dev/null || true"))
}

func TestIPsec(t *testing.T) {
	const add, tunnel = "ip xfrm policy add ", " tmpl src 198.18.0.1 dst 198.18.0.2 proto esp mode tunnel"
	newRig(t, Config{}).check("ip xfrm policy flush; ip xfrm policy setdefault in accept fwd accept out accept", [][2]string{
		{add + "dst 240.0.0.0/8 dir out" + tunnel, "ipsec: IPv4 packets: the IPsec policy src 0.0.0.0/0 dst 240.0.0.0/8 dir out"},
		{add + "src 2001:db8:5::/48 dst 2001:db8::1/64 dir fwd action block", "ipsec: IPv6 packets: .*dir fwd"},
		{"ip xfrm policy setdefault fwd block", "ipsec: all packets: the default .*"},
		{"ip xfrm policy setdefault out block", "ipsec: all packets: the default .*"},

		{"ip xfrm policy setdefault in block", ""},
		{add + "dst 240.0.0.0/8 dir in" + tunnel, ""},
		{add + "src 198.18.0.1 dst 240.0.0.0/8 dir out" + tunnel, ""},
		{add + "dst 2001:db8::1 dir fwd action block", ""},
		{add + "dst 240.0.0.0/8 dir out action allow", ""},
		{add + "dst 240.0.0.0/8 dir out if_id 7" + tunnel, ""},
	})
}

func TestRPFilter(t *testing.T) {
	const conf = "cd /proc/sys/net/ipv4/conf; "
	newRig(t, Config{}).check(conf+"echo 0 | tee */rp_filter", [][2]string{
		{"echo 1 >in/rp_filter", "rp_filter: IPv4 packets that arrive on in: net.ipv4.conf.in.rp_filter is 1"},
		{"echo 2 >all/rp_filter", ".* on in: net.ipv4.conf.all.rp_filter is 2\n.* on br: .*"},
		{"echo 1 | tee out/rp_filter port/rp_filter default/rp_filter", ""},
	})
}

func TestTC(t *testing.T) {
	const undo = "for d in in out br; do for q in root clsact ingress; do tc qdisc del dev $d $q || true; done; done"
	const filter = " u32 match u32 0 0 action mirred egress redirect dev spare"
	newRig(t, Config{}).check(undo, [][2]string{
		{"tc qdisc add dev out root tbf rate 1mbit burst 9k limit 9k", "tc: all packets that would go from XDP to out: the tc qdisc tbf on out"},
		{"tc qdisc add dev out root pfifo limit 0", ".*pfifo on out"},
		{"tc qdisc add dev in ingress; tc filter add dev in ingress" + filter, `tc: all packets that arrive on in: a tc filter \(u32\) on the ingress of in`},
		{"tc qdisc add dev br ingress_block 5 clsact; tc filter add block 5" + filter, ".* arrive on br: .*"},
		{"tc qdisc add dev out clsact; tc filter add dev out egress" + filter, ".* from XDP to out: .*egress of out"},
		{"tc qdisc add dev in clsact; tc filter add dev in ingress bpf bytecode '1,6 0 0 0'", `.*\(bpf\).*`},

		{"tc qdisc add dev in clsact; tc qdisc add dev out root pfifo", ""},
		{"tc qdisc add dev out ingress; tc filter add dev out ingress" + filter, ""},
	})
}

func passAll(t *testing.T) *ebpf.Program {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, -1), asm.Return()}})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, program.Close()) })
	return program
}

func TestOwnAndForeignPrograms(t *testing.T) {
	r, program := newRig(t, Config{}), passAll(t)
	r.run("tc qdisc add dev in clsact")
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: in, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), DirectAction: true,
	}
	for _, c := range [][2]string{{"other", "a tc filter"}, {"hotfib", "^$"}} {
		filter.Name = c[0]
		require.NoError(t, r.ns.Netlink.FilterReplace(filter))
		r.Sync()
		assert.Regexp(t, c[1], r.found())
	}

	for _, options := range []link.TCXOptions{{Interface: br, Attach: ebpf.AttachTCXIngress}, {Interface: out, Attach: ebpf.AttachTCXEgress}} {
		options.Program = program
		var l link.Link
		require.NoError(t, r.ns.Do(func() (err error) { l, err = link.AttachTCX(options); return err }))
		defer l.Close()
	}
	r.await("arrive on br: a tcx program.*\n.*from XDP to out: a tcx program")
	info, err := program.Info()
	require.NoError(t, err)
	id, _ := info.ID()
	r.SetAttached(map[int]Attachment{in: {XDP: true}, br: {Programs: []uint32{uint32(id)}}})
	r.await("^$")
}

func (r *rig) await(pattern string) {
	r.t.Helper()
	require.EventuallyWithT(r.t, func(c *assert.CollectT) { assert.Regexp(c, pattern, r.found()) }, patience, time.Millisecond)
}

func TestRulesBeyondTheHelper(t *testing.T) {
	newRig(t, Config{MissFIB: true}).check("ip rule del pref 5 || true", [][2]string{
		{"ip rule add pref 5 fwmark 1 table 5", ": IPv4 packets: the IPv4 policy rule 5 .*"},
		{"ip rule add pref 5 not iif lo dport 9 table 5", ": IPv4 packets: .*"},
		{"ip rule add pref 5 iif lo fwmark 1 table 5", ""},
		{"ip rule add pref 5 from 240.0.0.0/8 table 5", ""},
	})
}

// One of each kind, with what undoes it.
var examples = map[Kinds][2]string{
	Nftables: {chain("inet", "forward", "drop"), "nft flush ruleset"},
	Iptables: {"iptables-legacy -P FORWARD DROP", "iptables-legacy -P FORWARD ACCEPT"},
	IPsec:    {"ip xfrm policy add dst 240.0.0.0/8 dir out action block", "ip xfrm policy flush"},
	RPFilter: {"echo 1 >/proc/sys/net/ipv4/conf/in/rp_filter", "echo 0 >/proc/sys/net/ipv4/conf/in/rp_filter"},
	TC:       {"tc qdisc add dev out root htb", "tc qdisc del dev out root"},
}

func TestChangesAreNoticedWithoutARereading(t *testing.T) {
	r := newRig(t, Config{})
	for kind, scripts := range examples {
		for i, want := range []string{"^" + kind.String(), "^$"} {
			r.mu.Lock()
			r.surveyor.dueAt = time.Now().Add(2 * patience)
			r.mu.Unlock()
			r.run(scripts[i])
			r.await(want)
		}
	}
}

func TestEachWaiverCoversItsKindAlone(t *testing.T) {
	for waived := range examples {
		r := newRig(t, Config{Waive: waived})
		for _, scripts := range examples {
			r.run(scripts[0])
		}
		r.Sync()
		kinds := waived
		for _, f := range r.Verdict().Findings {
			assert.Contains(t, f.Cure(), "--waive "+f.Kind.String())
			kinds ^= f.Kind
		}
		assert.Equal(t, "nftables,iptables,ipsec,rp_filter,tc", kinds.String(), "with %v waived", waived)
	}
}

func TestVerdict(t *testing.T) {
	r := newRig(t, Config{})
	r.run("echo 1 >/proc/sys/net/ipv4/conf/br/rp_filter; tc qdisc add dev port root htb\n" + chain("netdev", "egress device out", "ip6 hoplimit 1 drop"))
	r.Sync()
	v := r.Verdict()
	for index, want := range map[int]barred{in: {}, out: {0, IPv6, IPv6}, port: {IPv4, 0, Both}, br: {IPv4, 0, Both}, 99: {Both, Both, Both}} {
		assert.Equal(t, want, barred{v.In(index), v.Out(index, false), v.Out(index, true)}, index)
	}
	assert.Zero(t, v.Total)

	r.SetAttached(map[int]Attachment{port: {}})
	r.run("ip6tables-legacy -P FORWARD DROP")
	r.Sync()
	assert.Equal(t, Both, r.Verdict().Total)
	assert.NotContains(t, r.found(), "htb", "no hit comes from XDP")
}

// blockedLog takes nothing until it is released.
type blockedLog struct{ released chan struct{} }

func (l blockedLog) Write(b []byte) (int, error) {
	<-l.released
	return len(b), nil
}

func TestBlockedLog(t *testing.T) {
	log, barred := blockedLog{make(chan struct{})}, make(chan Families, 100)
	r := newRig(t, Config{Logger: slog.New(slog.NewTextHandler(log, nil)), Changed: func(v *Verdict) { barred <- v.In(in) }})
	release := sync.OnceFunc(func() { close(log.released) })
	defer release()
	r.run(examples[Nftables][0])
	require.Eventually(t, func() bool { return len(barred) > 0 && <-barred == Both }, patience, time.Millisecond, "the verdict comes before the log")
	require.Eventually(t, func() bool { return !r.Alive() }, patience, time.Millisecond)
	release()
	require.Eventually(t, r.Alive, patience, time.Millisecond)
}

// BenchmarkLag measures the time from just before a change that has an event
// until its verdict is delivered.
func BenchmarkLag(b *testing.B) {
	delivered := make(chan time.Time, 10)
	r := newRig(b, Config{Changed: func(v *Verdict) {
		if v.In(in) == IPv4 {
			delivered <- time.Now()
		}
	}})
	var lags []time.Duration
	for b.Loop() {
		time.Sleep(5 * time.Millisecond) // the guard has to wake up
		start := time.Now()
		require.NoError(b, r.ns.Sysctl("ipv4/conf/in/rp_filter", "1"))
		lags = append(lags, (<-delivered).Sub(start))
		require.NoError(b, r.ns.Sysctl("ipv4/conf/in/rp_filter", "0"))
		r.Sync()
	}
	slices.Sort(lags)
	for unit, at := range map[string]int{"median-µs": len(lags) / 2, "p99-µs": len(lags) * 99 / 100, "max-µs": len(lags) - 1} {
		b.ReportMetric(float64(lags[at].Microseconds()), unit)
	}
	b.ReportMetric(0, "ns/op")
}
