package guard

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/hotfib/hotfib/internal/nlsock"
)

// From linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_common.h.
const (
	ctGet                                 = unix.NFNL_SUBSYS_CTNETLINK<<8 | 1
	ctOriginal, ctReply, ctStatus, ctMask = 1, 2, 3, 26
	ctAddresses                           = 1 // CTA_TUPLE_IP
	ctSourceNAT, ctDestinationNAT         = 1 << 4, 1 << 5
)

// readTranslated returns the families in which a tracked connection is
// translated and has packets that could be hits.
func readTranslated(s *nlsock.Socket, h host) (families Families, err error) {
	if s == nil {
		return 0, nil
	}
	for _, status := range []uint32{ctSourceNAT, ctDestinationNAT} {
		bit := binary.BigEndian.AppendUint32(nil, status)
		request := nlsock.AppendAttribute(nlsock.AppendAttribute(make([]byte, sizeofNfgenmsg), ctStatus, bit), ctMask, bit)
		err := s.Do(nlsock.Request{Kind: ctGet, Dump: true, Body: request, Each: func(m nlsock.Message) {
			if len(m.Body) < sizeofNfgenmsg {
				return
			}
			attrs := m.Body[sizeofNfgenmsg:]
			// Before Linux 5.15 the dump is not filtered.
			if number(attrs, ctStatus)&status != 0 && (h.inTransit(attrs, ctOriginal) || h.inTransit(attrs, ctReply)) {
				families |= familiesOf(m.Body[0])
			}
		}})
		if err != nil && !errors.Is(err, unix.EINVAL) { // which a kernel without tracking gives
			return 0, err
		}
	}
	return families, nil
}

// inTransit reports whether the packets of one direction of a connection arrive
// with neither address the host's own.
func (h host) inTransit(connection []byte, direction uint16) bool {
	for _, addr := range nlsock.Attributes(nlsock.Attribute(nlsock.Attribute(connection, direction), ctAddresses)) {
		if h.owns(addr) {
			return false
		}
	}
	return true
}
