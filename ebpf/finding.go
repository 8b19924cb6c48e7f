package ebpf

import "github.com/hotfib/hotfib/internal/guard"

// Finding is something that the kernel does to forwarded packets and a hit would
// not, so that the backend leaves those packets to it. It is a plain value, and
// its texts are for people.
type Finding struct {
	// What names it, Scope says which packets it concerns, and Cure how to have
	// them hit.
	What, Scope, Cure string
	// Waiver is the one that would let hits skip it, or zero if none does.
	Waiver Waiver
	// IPv4 and IPv6 are the families concerned.
	IPv4, IPv6 bool
	// Egress names a device if only the packets that leave by it are concerned.
	Egress string
	// Total says that, with the other findings, it leaves no packet of its
	// families to hit.
	Total bool
}

// Findings returns the reasons for which the backend stands aside. It never waits.
func (b *Backend) Findings() (findings []Finding) {
	v := b.guard.Verdict()
	for _, f := range v.Findings {
		found := Finding{
			What: f.What, Scope: f.Scope(), Cure: f.Cure(), Waiver: Waiver(f.Kind),
			IPv4: f.Families&guard.IPv4 != 0, IPv6: f.Families&guard.IPv6 != 0,
		}
		if f.Place == guard.Egress || f.Place == guard.Queue {
			found.Egress = f.Device
		} else {
			found.Total = f.Families&^v.Total == 0
		}
		findings = append(findings, found)
	}
	return findings
}

// Abstains returns one of the findings if they leave no packet at all to hit,
// and otherwise nil. It never waits.
func (b *Backend) Abstains() error {
	if b.guard.Verdict().Total != guard.Both {
		return nil
	}
	for _, f := range b.Findings() {
		if f.Total {
			return abstention{f.What, f.Cure}
		}
	}
	return nil
}

type abstention struct{ what, cure string }

func (a abstention) Error() string { return a.what }
func (a abstention) Cure() string  { return a.cure }
