package guard

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// From linux/rtnetlink.h, pkt_sched.h and pkt_cls.h.
const (
	// Offsets in struct tcmsg.
	tcIfindex, tcHandle, tcParent, sizeofTcmsg = 4, 8, 12, 20

	tcaKind, tcaOptions         = 1, 2
	tcaBPFName, tcaFQMaxRate    = 7, 7
	clsactIngress, clsactEgress = 0xfffffff2, 0xfffffff3
)

// ownFilter starts the name of a filter of this library's, even one that a dead
// process has left behind. That passes everything, having no lease.
const ownFilter = "hotfib"

// readTC finds the qdiscs that shape, and the filters.
func readTC(s *nlsock.Socket, h host) (findings []Finding, err error) {
	qdiscs, err := s.List(unix.RTM_GETQDISC, sizeofTcmsg, unix.AF_UNSPEC)
	if errors.Is(err, unix.EOPNOTSUPP) { // a kernel without traffic control
		return nil, nil
	}
	addFilter := func(d *device, parent uint32, place Place) {
		kind, failed := foreignFilter(s, d, parent)
		if kind != "" {
			way := map[Place]string{Ingress: "ingress", Queue: "egress"}[place]
			findings = append(findings, d.finding(TC, place, Both, fmt.Sprintf("a tc filter (%s) on the %s of %s", kind, way, d.name)))
		}
		err = errors.Join(err, failed)
	}
	for _, b := range qdiscs {
		d, handle := h.devices[int(nlsock.Uint32At(b, tcIfindex))], nlsock.Uint32At(b, tcHandle)
		switch kind := word(b[sizeofTcmsg:], tcaKind); {
		case d == nil: // it is newer than the links, and has an event to come
		case handle == 0: // the kernel's default, which takes no filter and no rate
		case kind == "clsact":
			addFilter(d, clsactIngress, Ingress)
			addFilter(d, clsactEgress, Queue)
		case kind == "ingress":
			addFilter(d, clsactIngress, Ingress)
		case onlyQueues(kind, nlsock.Attribute(b[sizeofTcmsg:], tcaOptions)):
			addFilter(d, handle, Queue)
		default:
			findings = append(findings, d.finding(TC, Queue, Both, fmt.Sprintf("the tc qdisc %s on %s", kind, d.name)))
		}
	}
	return findings, err
}

// onlyQueues reports the qdiscs that serve as defaults: they send a packet as
// soon as the device can take it.
func onlyQueues(kind string, options []byte) bool {
	switch kind {
	case "noqueue", "mq", "pfifo_fast", "fq_codel":
		return true
	case "pfifo", "bfifo":
		return nlsock.Uint32At(options, 0) > 0 // the limit
	case "fq":
		return nlsock.Uint32At(nlsock.Attribute(options, tcaFQMaxRate), 0) == math.MaxUint32
	}
	return false
}

// foreignFilter returns the kind of the first filter that is not ours, or "".
func foreignFilter(s *nlsock.Socket, d *device, parent uint32) (string, error) {
	header := make([]byte, sizeofTcmsg)
	binary.NativeEndian.PutUint32(header[tcIfindex:], uint32(d.index))
	binary.NativeEndian.PutUint32(header[tcParent:], parent)
	filters, err := s.Dump(unix.RTM_GETTFILTER, header, nil)
	for _, b := range filters {
		attrs := b[sizeofTcmsg:]
		kind := word(attrs, tcaKind)
		// Each priority has a message without a handle, before those of its filters.
		ours := kind == "bpf" && (nlsock.Uint32At(b, tcHandle) == 0 || strings.HasPrefix(word(nlsock.Attribute(attrs, tcaOptions), tcaBPFName), ownFilter))
		if !ours {
			return kind, err
		}
	}
	return "", err
}

// readPrograms finds the tcx programs that a hit would skip. It must run in the
// namespace. They have no events, so it asks only where they would matter.
func readPrograms(h host, attached attachments) (findings []Finding, err error) {
	var own []uint32
	ingress := map[*device]bool{}
	for index, a := range attached {
		own = append(own, a.Programs...)
		if d := h.devices[index]; d != nil {
			for _, above := range d.reach(true) {
				ingress[above] = true
			}
		}
	}
	query := func(d *device, attach ebpf.AttachType, place Place, way string) {
		result, failed := link.QueryPrograms(link.QueryOptions{Target: d.index, Attach: attach})
		switch {
		case errors.Is(failed, unix.EINVAL): // before Linux 6.6
		case errors.Is(failed, unix.ENODEV), errors.Is(failed, unix.ENOENT):
		case failed != nil:
			err = failed
		case slices.ContainsFunc(result.Programs, func(p link.AttachedProgram) bool { return !slices.Contains(own, uint32(p.ID)) }):
			findings = append(findings, d.finding(TC, place, Both, fmt.Sprintf("a tcx program on the %s of %s", way, d.name)))
		}
	}
	for _, d := range h.where(func(d *device) bool { return ingress[d] }) {
		query(d, ebpf.AttachTCXIngress, Ingress, "ingress")
	}
	if attached.anyXDP() {
		for _, d := range h.where(func(d *device) bool { return d.ethernet }) {
			query(d, ebpf.AttachTCXEgress, Queue, "egress")
		}
	}
	return findings, err
}
