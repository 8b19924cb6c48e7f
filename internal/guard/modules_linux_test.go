package guard

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
	"github.com/hotfib/hotfib/internal/testkit/vmtest"
)

// These tests need modules that not every kernel has, and no programs, so that
// they can run in the virtual machine.

func TestModuleVLAN(t *testing.T) {
	r := newBareRig(t, Config{})
	if err := r.ns.Netlink.LinkAdd(&netlink.Vlan{LinkAttrs: netlink.LinkAttrs{Name: "v", ParentIndex: in}, VlanId: 6}); errors.Is(err, unix.EOPNOTSUPP) {
		vmtest.Skip(t, "needs VLAN devices")
	}
	require.NoError(t, r.ns.Sysctl("ipv4/conf/v/rp_filter", "1"))
	r.await("arrive on v: net.ipv4.conf.v.rp_filter")
	assert.Equal(t, []Families{IPv4, 0}, []Families{r.Verdict().In(in), r.Verdict().In(port)})
}

func TestModuleESP(t *testing.T) {
	r := newBareRig(t, Config{})
	own, peer := net.IP{198, 18, 0, 1}, net.IP{198, 18, 0, 2}
	for i, c := range []struct {
		state netlink.XfrmState
		want  string
	}{
		{netlink.XfrmState{Src: peer, Dst: own, Mode: netlink.XFRM_MODE_TRANSPORT}, ""},
		{netlink.XfrmState{Src: own, Dst: peer, Mode: netlink.XFRM_MODE_TUNNEL}, ""},
		{netlink.XfrmState{Src: peer, Dst: own, Mode: netlink.XFRM_MODE_TUNNEL, Ifid: 7}, ""},
		{netlink.XfrmState{Src: peer, Dst: own, Mode: netlink.XFRM_MODE_TUNNEL}, "ipsec: all packets: an IPsec tunnel that ends at 198.18.0.1"},
	} {
		c.state.Proto, c.state.Spi = netlink.XFRM_PROTO_ESP, 1000+i
		c.state.Crypt = &netlink.XfrmStateAlgo{Name: "ecb(cipher_null)"}
		err := r.ns.Do(func() error { return netlink.XfrmStateAdd(&c.state) })
		if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.ENOSYS) {
			vmtest.Skip(t, "needs ESP")
		}
		require.NoError(t, err)
		r.Sync()
		assert.Equal(t, c.want, r.found())
	}
}

func TestModuleIPVS(t *testing.T) {
	// From linux/ip_vs.h.
	const addService, addServer, editServer, masquerade, direct = 1154, 1159, 1161, 0, 3
	r := newBareRig(t, Config{})
	set := func(option int, method ...uint32) error {
		request := make([]byte, 44, 68) // struct ip_vs_service_user, and then ip_vs_dest_user
		binary.NativeEndian.PutUint16(request, unix.IPPROTO_TCP)
		copy(request[4:], []byte{198, 18, 0, 1, 0, 80})
		copy(request[16:], "none") // the scheduler
		for _, m := range method {
			request = binary.NativeEndian.AppendUint32(append(request, 198, 18, 0, 2, 0, 80, 0, 0), m)[:68]
		}
		return unix.SetsockoptString(r.surveyor.legacy[0].socket, unix.SOL_IP, option, string(request))
	}
	err := set(addService)
	if errors.Is(err, unix.ENOPROTOOPT) {
		vmtest.Skip(t, "needs IPVS")
	}
	require.NoError(t, err)
	require.NoError(t, set(addServer, direct))
	r.Sync()
	assert.Empty(t, r.found())
	require.NoError(t, set(editServer, masquerade))
	r.await("^ipvs: IPv4 packets: an IPVS service that masquerades$")
}

func TestModuleFlowtable(t *testing.T) {
	const flowHook, hookNumber, hookPriority = 3, 1, 2
	r := newBareRig(t, Config{})
	attribute := func(kind uint16, value ...byte) []byte { return nlsock.AppendAttribute(nil, kind, value) }
	var batch []byte
	add := func(kind, flags uint16, attrs ...[]byte) {
		body := slices.Concat([]byte{unix.NFPROTO_IPV6, 0, 0, unix.NFNL_SUBSYS_NFTABLES}, slices.Concat(attrs...))
		batch = nlsock.AppendMessage(batch, nlsock.Message{Kind: kind, Flags: unix.NLM_F_REQUEST | flags, Body: body})
	}
	hook := slices.Concat(attribute(hookNumber, 0, 0, 0, 0), attribute(hookPriority, 0, 0, 0, 0))
	add(unix.NFNL_MSG_BATCH_BEGIN, 0)
	add(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWTABLE, unix.NLM_F_CREATE, attribute(unix.NFTA_TABLE_NAME, 't', 0))
	add(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_NEWFLOWTABLE, unix.NLM_F_CREATE,
		attribute(nftaFlowTable, 't', 0), attribute(nftaFlowName, 'f', 0), attribute(flowHook|unix.NLA_F_NESTED, hook...))
	add(unix.NFNL_MSG_BATCH_END, 0)
	var s *nlsock.Socket
	require.NoError(t, r.ns.Do(func() (err error) { s, err = nlsock.Open(unix.NETLINK_NETFILTER, nlsock.MaxDatagram); return err }))
	defer s.Close()
	_, err := s.Write(batch)
	require.NoError(t, err)
	if _, err := s.Receive(false); err == nil { // the kernel answers only what it refuses
		vmtest.Skip(t, "needs flowtables")
	}
	r.await("^nftables: IPv6 packets: the nftables flowtable ip6 t f$")
}

func FuzzKernelMessages(f *testing.F) {
	f.Add(make([]byte, 256))
	h := host{map[int]*device{loopbackIndex: {name: "lo"}}, map[netip.Addr]bool{netip.IPv4Unspecified(): true}}
	families, err := openLegacy()
	require.NoError(f, err)
	defer (&surveyor{legacy: families}).close()
	f.Fuzz(func(t *testing.T, b []byte) {
		assert.Zero(t, parseNftRule(h, IPv4, b).families&IPv6)
		if len(b) < policyEnd {
			assert.Equal(t, Both, parsePolicy(h, b).Families&parseState(h, b).Families, "what is cut short must count")
		}
		parsePolicy(h, b)
		parseState(h, b)
		for _, l := range families {
			_, size, _ := legacyTable{legacyFamily: l, entries: b}.parseEntry(h, 0)
			assert.LessOrEqual(t, size, len(b))
		}
	})
}
