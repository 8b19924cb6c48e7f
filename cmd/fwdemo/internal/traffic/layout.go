package traffic

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hotfib/hotfib/internal/infile"
)

// The names of columns and of JSON fields, the surest first.
var (
	dstNames = []string{
		"dstip", "dstaddr", "dstaddress", "destip", "destaddr", "destaddress", "destinationip", "destinationaddress",
		"destinationipaddress", "destinationipv4address", "ipv4dstaddr", "ipdst", "ipipdst", "ipv4dst", "ip4dst", "dst4addr",
		"dstaddr4", "dstip4", "dstipv4", "destipv4", "destinationipv4", "dstv4", "dst4", "idresph", "wscoldestination", "wscoldefdst",
		"dst", "dest", "destination", "daddr", "da", "dip", "dstipaddr",
	}
	dst6Names = []string{
		"destinationipv6address", "ipv6dstaddr", "ipv6dst", "ipv6ipv6dst", "ip6dst", "dst6addr",
		"dstaddr6", "dstip6", "dstipv6", "destipv6", "destinationipv6", "dstv6", "dst6",
	}
	anyAddressNames = []string{"ipaddress", "address", "addr", "ip"}
	// Behind a gateway of AWS, "dstaddr" is that of the gateway's interface.
	packetDstNames = []string{"pktdstaddr"}
	keyNames       = slices.Concat(packetDstNames, dstNames, dst6Names, anyAddressNames)

	packetNames = []string{
		"packets", "pkts", "packetcount", "packetdeltacount", "numpackets", "inpkts", "inpackets", "ipkt", "dpkts", "origpkts",
		"pktstoserver", "packetssent", "packettotalcount", "count", "hits", "requests", "weight",
	}
	byteNames = []string{
		"bytes", "octets", "bytecount", "octetdeltacount", "numbytes", "inbytes", "ibyt", "doctets", "origipbytes", "origbytes",
		"bytestoserver", "bytessent", "octettotalcount", "framelen", "frameframelen", "iplen", "wscollength", "length", "len", "size", "weight",
	}
	rateNames = []string{
		"samplingrate", "samplerate", "samplinginterval", "sampleinterval", "samplingratio", "samplerrandominterval",
		"flowsamplerrandominterval", "samplingprobability", "sampling",
	}
	maskNames = []string{
		"dstmask", "maskdst", "dmk", "dstmasklen", "dstprefixlen", "dstprefixlength", "destinationmask",
		"destinationipv4prefixlength", "destinationipv6prefixlength", "prefixlength", "prefixlen", "masklen", "mask",
	}
	timeNames = []string{
		"unixtime", "epoch", "frametimeepoch", "timestamp", "datetime", "time", "times", "ts", "seconds",
		"starttime", "start", "firstseen", "datefirstseen", "timeutc", "timestamputc", "frametime", "frametimeutc", "frametimerelative",
		"wscoltime", "timereceivedns", "timereceived", "timeflowstartns", "timeflowstart", "flowstartmilliseconds", "flowstartseconds",
		"timestampstart", "stampinserted", "first", "tfirst",
	}
	millisNames = []string{"timems", "timestampms", "epochms", "unixms", "ms"}

	// Of the way back in a two-way flow:
	srcNames        = []string{"idorigh", "sa", "srcaddr", "srcip", "src4addr", "sourceipv4address", "src"}
	src6Names       = []string{"src6addr", "sourceipv6address"}
	backPacketNames = []string{"resppkts", "opkt", "outpackets", "pktstoclient", "reversepacketdeltacount", "reversepackettotalcount"}
	backByteNames   = []string{"respipbytes", "respbytes", "obyt", "outbytes", "bytestoclient", "reverseoctetdeltacount", "reverseoctettotalcount"}

	// A header with one of the first and none of the second is that of routes.
	routeNames   = []string{"nexthop", "gateway", "gw", "via", "genmask", "netmask", "metric"}
	trafficNames = slices.Concat(srcNames, timeNames, []string{"ipkt", "ibyt", "count", "hits", "requests", "framelen"})

	usedNames = slices.Concat(keyNames, packetNames, byteNames, rateNames, maskNames, timeNames, millisNames, []string{"date"},
		srcNames, src6Names, backPacketNames, backByteNames)
)

// header names the cells of a row.
type header interface {
	Find(names ...string) infile.Column
	Unused() []string
}

// layout says what is where in a row.
type layout struct {
	dst                [3]infile.Column // the first that is filled counts
	weight, rate, mask infile.Column
	date, time         infile.Column
	millis             bool
	src                [2]infile.Column
	back               infile.Column // the weight that went to src

	zeek      bool // both ways count, and a weight may be unset
	wireshark bool // the destination may be of any protocol, or a name
	perPacket bool // a row is known to be one packet
	known     bool // a known program wrote it, so that its other columns are no surprise
}

const none infile.Column = -1

// plainLayout is ADDRESS [WEIGHT [TIME]].
var plainLayout = layout{dst: [3]infile.Column{0, none, none}, weight: 1, time: 2, rate: none, mask: none, date: none, back: none}

func findLayout(h header, inBytes bool) (l layout, err error) {
	names := h.Unused()
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(wanted, func(name string) bool { return slices.Contains(names, name) })
	}
	l.zeek = has("idresph")
	l.wireshark = has("wscoldestination", "wscoldefdst") || has("destination") && has("no", "info") || has("destination") && has("source") && has("protocol")
	l.perPacket = l.wireshark || has("framelen", "framenumber", "frametime", "frametimeepoch", "frametimerelative", "iplen")
	l.known = l.zeek || has("no") && has("info") || has("ipkt") && has("da") || has("logstatus", "interfaceid")

	l.dst = [3]infile.Column{h.Find(packetDstNames...), h.Find(dstNames...), h.Find(dst6Names...)}
	if l.dst == [3]infile.Column{none, none, none} {
		l.dst[0] = h.Find(anyAddressNames...)
	}
	if has(routeNames...) && !has(trafficNames...) && len(likelyCounts(names, false))+len(likelyCounts(names, true)) == 0 {
		return l, fmt.Errorf("the header is that of a table of routes: %w", infile.ErrHoldsRoutes)
	}
	weights, backWeights := packetNames, backPacketNames
	if inBytes {
		weights, backWeights = byteNames, backByteNames
	}
	l.weight, l.back = h.Find(weights...), none
	if has(backWeights...) && has(slices.Concat(srcNames, src6Names)...) {
		l.back, l.src = h.Find(backWeights...), [2]infile.Column{h.Find(srcNames...), h.Find(src6Names...)}
	}
	l.rate, l.mask = h.Find(rateNames...), h.Find(maskNames...)
	if l.date, l.time = h.Find("date"), h.Find(timeNames...); l.time == none {
		l.time = h.Find(millisNames...)
		l.millis = l.time != none
	}
	return l, nil
}

var errNoBytes = errors.New(`cannot weigh by bytes: no column is called "bytes" or "weight"`)

// likelyCounts returns the names that speak of a number of the unit.
func likelyCounts(names []string, inBytes bool) []string {
	words := []string{"packets", "pkts", "packetcount", "pktcount", "frames"}
	if inBytes {
		words = []string{"bytes", "octets", "bytecount", "octetcount"}
	}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		mentions := func(word string) bool { return strings.Contains(name, word) }
		return !slices.ContainsFunc(words, mentions) ||
			slices.ContainsFunc([]string{"per", "size", "len", "rate", "sec", "avg", "max", "min", "drop", "lost", "err"}, mentions)
	})
}
