package ebpf

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/hotfib/hotfib/internal/guard"
)

// attachmentsAtOnce bounds how long one reading keeps events waiting: the
// kernel takes milliseconds to attach a program, and a trunk may have thousands
// of VLANs.
const attachmentsAtOnce = 32

// A request is an interface that was named. It stays with its device through a
// change of name, and goes by the name again once the device is gone.
type request struct {
	name    string
	mode    Mode
	ifindex int // 0 while it is gone
}

// An attachment is a device whose incoming packets are to be forwarded, and
// the programs that it has for that.
type attachment struct {
	role
	name string
	xdp  *xdpHook
	tc   tcHook

	settled   bool  // it has been tried
	failure   error // why it has no program
	notNative error // why the mode auto has left native XDP out
	obstacle  string
}

// A role is what a device's programs follow from.
type role struct {
	mode  Mode
	above string // the named interface that it is above, unless it is named itself
	idle  bool   // it needs no program: its master's or its card's has its packets
}

func (a *attachment) native() bool { return a.xdp != nil && a.xdp.native }

func (a *attachment) close() error {
	var err error
	if a.xdp != nil {
		err = a.xdp.link.Close()
	}
	if a.tc != nil {
		err = errors.Join(err, a.tc.close())
	}
	return err
}

func (f *follower) attach(name string, mode Mode) error {
	f.mu.Lock()
	defer f.unlock()
	if f.closed {
		return os.ErrClosed
	}
	if err := f.readLinks(); err != nil {
		f.goBlind(err)
		return err
	}
	d := f.deviceNamed(name)
	switch {
	case d == nil:
		return errNoInterface
	case !d.ethernet:
		return errors.New("it is not an Ethernet interface")
	case f.requested(d):
		return fmt.Errorf("it is attached already: %w", os.ErrExist)
	case d.hasProgram && mode != ModeTC:
		return occupiedError{d.programID}
	}
	err := f.addRequest(&request{name, mode, d.ifindex})
	if mode == ModeAuto && errors.Is(err, errNoFilters) {
		f.log(slog.LevelWarn, "using generic XDP, which hits less and cannot see stripped VLAN tags", "interface", name, "reason", errNoFilters)
		err = f.addRequest(&request{name, ModeGeneric, d.ifindex})
	}
	return err
}

// addRequest leaves nothing behind if it fails.
func (f *follower) addRequest(r *request) error {
	f.requests = append(f.requests, r)
	logged := len(f.lines)
	err := f.readLinks()
	for ifindex, a := range f.attachments {
		if ifindex == r.ifindex || a.above == r.name && errors.Is(a.failure, errNoFilters) {
			err = cmp.Or(err, a.failure)
		}
	}
	if err != nil {
		f.requests, f.lines = f.requests[:len(f.requests)-1], f.lines[:logged]
	}
	// Many drivers take redirected frames only now that they have a program.
	f.goBlind(f.readLinks())
	return err
}

func (f *follower) requested(d *device) bool {
	return slices.ContainsFunc(f.requests, func(r *request) bool { return r.ifindex == d.ifindex })
}

func (f *follower) insistsOnNative() bool {
	return slices.ContainsFunc(f.requests, func(r *request) bool { return r.mode == ModeNative })
}

// roles returns the named devices, and those that the kernel hands their frames to.
func (f *follower) roles() map[int]role {
	roles := map[int]role{}
	var climb func(d *device, r *request)
	climb = func(d *device, r *request) {
		for _, u := range d.above() {
			_, known := roles[u.ifindex]
			switch {
			case known || !u.ethernet:
			case r.mode.usesTC():
				roles[u.ifindex] = role{mode: ModeTC, above: r.name, idle: u.feedsMaster()}
				climb(u, r)
			case r.mode == ModeNative && u.trunk() == d:
				roles[u.ifindex] = role{mode: ModeNative, above: r.name, idle: true}
			}
		}
	}
	present := slices.DeleteFunc(slices.Clone(f.requests), func(r *request) bool { return r.ifindex == 0 })
	for _, r := range present {
		roles[r.ifindex] = role{mode: r.mode, idle: r.mode.usesTC() && f.devices[r.ifindex].feedsMaster()}
	}
	for _, r := range present {
		climb(f.devices[r.ifindex], r)
	}
	return roles
}

// planAttachments drops the attachments that are out of date, and adds those
// that are missing, as yet without programs.
func (f *follower) planAttachments() {
	for _, r := range f.requests {
		if r.ifindex != 0 && f.devices[r.ifindex] == nil {
			f.log(slog.LevelWarn, "the interface is gone, and will be attached again when it is back", "interface", r.name)
			r.ifindex = 0
		}
		if d := f.deviceNamed(r.name); r.ifindex == 0 && d != nil && d.ethernet && !f.requested(d) {
			r.ifindex = d.ifindex
		}
	}
	roles := f.roles()
	for ifindex, a := range f.attachments {
		// A device that has moved to another namespace would keep its programs.
		if role, wanted := roles[ifindex]; wanted && role == a.role && a.intact(f.devices[ifindex]) {
			continue
		}
		if err := a.close(); err != nil {
			f.log(slog.LevelError, "cannot detach the program", "interface", a.name, "error", err)
		}
		delete(f.attachments, ifindex)
	}
	for ifindex, role := range roles {
		if f.attachments[ifindex] == nil {
			f.attachments[ifindex] = &attachment{role: role}
			f.guestsStale = true
		}
	}
}

// intact is false if the device has lost a program, or is another with the same index.
func (a *attachment) intact(d *device) bool {
	return (a.xdp == nil || a.xdp.programID == d.programID) && (a.tc == nil || a.tc.intact())
}

// makeAttachments gives the attachments their programs, and tells the guard.
func (f *follower) makeAttachments() {
	budget := attachmentsAtOnce
	for ifindex, a := range f.attachments {
		d := f.devices[ifindex]
		a.name = d.name
		if a.mode != ModeTC {
			d.tags = f.kernel.tagHandling(d)
		}
		switch {
		case a.idle || a.settled:
		case budget > 0 || a.above == "":
			budget--
			f.addPrograms(a, d)
		default:
			signal(f.linksChanged)
		}
		if a.mode == ModeAuto && a.tc != nil && a.xdp == nil {
			f.tryNative(a, d)
		}
	}
	attached := map[int]guard.Attachment{}
	for ifindex, a := range f.attachments {
		attached[ifindex] = guard.Attachment{XDP: a.xdp != nil || a.mode == ModeNative, Programs: f.tc.ids}
		f.reportObstacle(a, f.devices[ifindex])
	}
	if f.guard != nil {
		f.guard.SetAttached(attached)
	}
}

func (f *follower) addPrograms(a *attachment, d *device) {
	a.settled = true
	if a.mode.usesTC() {
		a.tc, a.failure = f.attachTC(d)
	} else {
		a.xdp, a.failure = f.attachXDP(d, a.mode)
	}
	switch {
	case a.failure != nil:
	case a.tc != nil:
		f.log(slog.LevelInfo, "attached the program", "interface", d.name, "mode", ModeTC)
	case d.hidesTags() && !d.hidesVLANs():
		f.log(slog.LevelWarn, "frames of an unknown VLAN would be forwarded, where the kernel drops them", "interface", d.name, "reason", d.hiddenTags())
	}
}

// tryNative puts native XDP in front of traffic control, where it would do as
// the kernel does. On any device but a card it would only be in the way. Once
// there it stays, because many drivers take the link down to change it.
func (f *follower) tryNative(a *attachment, d *device) {
	if d.kind != "device" || a.notNative != nil || d.hidesTags() {
		return
	}
	a.xdp, a.notNative = f.attachXDP(d, ModeAuto)
	if a.notNative != nil {
		f.log(slog.LevelInfo, "not using native XDP", "interface", d.name, "reason", a.notNative)
	} else {
		signal(f.linksChanged)
	}
}

// retryAttachments has the next reading try again those that failed.
func (f *follower) retryAttachments() {
	for _, a := range f.attachments {
		a.settled = a.settled && a.failure == nil
	}
}

// xdpObstacle says why XDP cannot forward the packets that arrive, if so.
func (f *follower) xdpObstacle(d *device) string {
	if obstacle := d.ingressObstacle(); obstacle != "" {
		return obstacle
	}
	// A VLAN's packets are seen on its card.
	if a := f.attachments[d.ifindex]; d.trunk() != nil && (a == nil || a.xdp == nil) {
		d = d.trunk()
	}
	switch a := f.attachments[d.ifindex]; {
	case a == nil:
		return ""
	case d.hidesVLANs(), a.mode == ModeAuto && d.hidesTags():
		return d.hiddenTags()
	case a.native() && !d.redirects:
		return errNoRedirect.Error()
	}
	return ""
}

// ingressObstacle says why the packets of an attachment go to the kernel, if so.
func (f *follower) ingressObstacle(a *attachment, d *device) string {
	switch {
	case a.failure != nil:
		return a.failure.Error()
	case !a.mode.usesTC():
		return f.xdpObstacle(d)
	case a.idle:
		return ""
	}
	return d.ingressObstacle()
}

func (f *follower) reportObstacle(a *attachment, d *device) {
	obstacle := f.ingressObstacle(a, d)
	if obstacle != "" && obstacle != a.obstacle {
		f.log(slog.LevelWarn, "leaving the interface's packets to the kernel", "interface", d.name, "reason", obstacle)
	}
	a.obstacle = obstacle
}
