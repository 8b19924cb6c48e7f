package traffic

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/hotfib/hotfib/internal/packet"
)

// frame is a captured packet. Its bytes are valid until the next is read.
type frame struct {
	data   []byte
	link   uint16
	length int64 // on the wire
	time   time.Time

	device      uint32 // a pcapng file's interface
	manyDevices bool

	ip packet.IP // the packet that counts, once it is found
}

// readCapture finds the IP packet in each frame that next returns, and hands it
// to a sorter.
func readCapture(next func() (frame, error), out *output) error {
	var (
		tunnels = unwrapper{decap: out.opts.Decap, closed: map[string]int{}, fragmented: map[tunnelEnds]bool{}}
		recent  twins
		sorter  = newSorter(out)

		frames, unknownLink, repeated int
	)
	take := func(f frame) (err error) {
		counts := false
		if f.ip, err = linkPayload(f.link, f.data); err == nil {
			counts, err = tunnels.unwrap(&f)
		}
		switch {
		case err != nil:
			if errors.Is(err, errLinkType) {
				unknownLink++
			}
			sorter.notIP(err.Error(), f)
		case !counts:
		case recent.seenBefore(f):
			repeated++
		default:
			return sorter.add(f)
		}
		return nil
	}
	var end error
	for ; ; frames++ {
		var f frame
		if f, end = next(); end != nil {
			break
		}
		if err := take(f); err != nil {
			return out.file.Errorf("%w", err)
		}
	}
	if err := sorter.flush(); err != nil {
		return out.file.Errorf("%w", err)
	}
	if err := out.file.End(end, frames, "packet"); err != nil {
		return err
	}
	if frames > 0 && unknownLink == frames {
		return out.file.Errorf("no packet has a link type that is read; use: %s", tsharkCommand)
	}
	if repeated > 0 {
		out.file.Warnf("packets seen again on another interface, and counted once: %d", repeated)
	}
	for _, kind := range slices.Sorted(maps.Keys(tunnels.closed)) {
		if n := tunnels.closed[kind]; 10*n >= frames {
			out.file.Warnf("%d of %d packets are %s and count for the tunnel's end; --decap %[3]s counts the packets inside", n, frames, kind)
		}
	}
	return sorter.finish()
}

// tsharkCommand writes what is read rightly from anything that tshark reads.
const tsharkCommand = "tshark -n -r FILE -T fields -E header=y -e frame.time_epoch -e ip.dst -e ipv6.dst -e frame.len"
