package guard

import (
	"maps"
	"slices"
)

// Verdict says which packets must be left to the kernel. It is immutable.
type Verdict struct {
	// Findings are those that concern the packets of an attached device.
	Findings []Finding
	// Total has the families of which they concern every such packet.
	Total Families

	devices map[int]barred
}

// barred is the families that cannot hit, for each way to use one device.
type barred struct{ in, out, outOfXDP Families }

func (v *Verdict) device(ifindex int) barred {
	if b, seen := v.devices[ifindex]; seen {
		return b
	}
	return barred{Both, Both, Both}
}

// In returns the families that a program on the device must pass on sight. It
// covers the devices above, such as VLANs, whose hooks come later.
func (v *Verdict) In(ifindex int) Families { return v.device(ifindex).in }

// Out returns the families that must not be redirected to the device, from XDP
// or from traffic control. It covers the devices below.
func (v *Verdict) Out(ifindex int, xdp bool) Families {
	if xdp {
		return v.device(ifindex).outOfXDP
	}
	return v.device(ifindex).out
}

func (v *Verdict) equal(o *Verdict) bool {
	return v.Total == o.Total && slices.Equal(v.Findings, o.Findings) && maps.Equal(v.devices, o.devices)
}

// Attachment is the program on one device.
type Attachment struct {
	XDP bool
	// Programs are the ids of the device's tcx programs that are our own.
	Programs []uint32
}

type attachments map[int]Attachment

func (a attachments) anyXDP() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(a)), func(a Attachment) bool { return a.XDP })
}

// device is a link, with its place among the others.
type device struct {
	index          int
	name, kind     string
	altNames       []string
	ethernet, port bool // a port hands its packets to a bridge or bond
	above, below   []*device
}

func (d *device) finding(kind Kinds, place Place, families Families, what string) Finding {
	return Finding{Kind: kind, What: what, Families: families, Place: place, Ifindex: d.index, Device: d.name}
}

// reach returns d and all the devices above it, or below it.
func (d *device) reach(up bool) []*device {
	all, seen := []*device{d}, map[*device]bool{d: true}
	for i := 0; i < len(all); i++ {
		next := all[i].below
		if up {
			next = all[i].above
		}
		for _, n := range next {
			if !seen[n] {
				seen[n] = true
				all = append(all, n)
			}
		}
	}
	return all
}

// judge works out what the findings mean for each device.
func judge(findings []Finding, devices map[int]*device, attached attachments) *Verdict {
	v := &Verdict{devices: make(map[int]barred, len(devices))}
	var everywhere Families
	xdp := attached.anyXDP()
	for _, f := range findings {
		relevant := f.Place == Everywhere && len(attached) > 0
		if f.Place == Everywhere {
			everywhere |= f.Families
		} else if at := devices[f.Ifindex]; at != nil {
			for _, d := range at.reach(f.Place != Ingress) {
				b := v.devices[d.index]
				switch f.Place {
				case Ingress:
					_, ours := attached[d.index]
					b.in, relevant = b.in|f.Families, relevant || ours
				case Egress:
					b.out, b.outOfXDP = b.out|f.Families, b.outOfXDP|f.Families
					relevant = relevant || d.ethernet && len(attached) > 0
				case Queue:
					b.outOfXDP, relevant = b.outOfXDP|f.Families, relevant || d.ethernet && xdp
				}
				v.devices[d.index] = b
			}
		}
		if relevant {
			v.Findings = append(v.Findings, f)
		}
	}
	for index := range devices {
		b := v.devices[index]
		b.in |= everywhere
		v.devices[index] = b
	}
	if len(v.Findings) > 0 {
		v.Total = Both
	}
	for index := range attached {
		v.Total &= v.In(index)
	}
	return v
}
