package bgp

import (
	"bytes"
	"encoding/hex"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	codec "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hotfib/hotfib/internal/testkit/bgptest"
)

type offers = []codec.ParameterCapabilityInterface

func unhex(s string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

var marker = strings.Repeat("ff", 16)

func frame(kind uint8, body []byte) []byte {
	n := codec.BGP_HEADER_LENGTH + len(body)
	return append(append(unhex(marker), byte(n>>8), byte(n), kind), body...)
}

func TestConfigIsChecked(t *testing.T) {
	for want, edit := range map[string]func(*Config){
		"AS 0 is reserved":     func(c *Config) { c.AS = 0 },
		"AS 23456 is reserved": func(c *Config) { c.AS = 23456 },
		"IPv4 address":         func(c *Config) { c.RouterID = east6 },
		"not 2s":               func(c *Config) { c.HoldTime = 2 * time.Second },
		"not 3.5s":             func(c *Config) { c.HoldTime = 3500 * time.Millisecond },
		"at most 80":           func(c *Config) { c.Key = strings.Repeat("k", 81) },
		"at least 1s":          func(c *Config) { c.MaxLag = -1 },
		"negative MaxRoutes":   func(c *Config) { c.MaxRoutes = -1 },
		"negative capacity":    func(c *Config) { c.Capacity.Slots = -1 },
		"go together":          func(c *Config) { c.Table = nil },
		"slow path":            func(c *Config) { c.SlowPath = []netip.Addr{{}} },
		"a router or a switch": func(c *Config) { c.Router, c.Table, c.Switches = netip.Addr{}, nil, nil },
		"0.0.0.0 cannot be":    func(c *Config) { c.Switches[0] = addr("0.0.0.0") },
		"cannot both":          func(c *Config) { c.Switches[1] = addr("::ffff:198.18.0.2") },
		"named twice":          func(c *Config) { c.Switches[1] = switchAddr },
	} {
		config := testConfig()
		edit(&config)
		_, err := Listen("127.0.0.1:0", config)
		assert.ErrorContains(t, err, want)
	}
}

func TestOurOpen(t *testing.T) {
	// Both families, route refresh, the AS in four bytes, and IPv6 next hops for IPv4.
	const common = "0104 00010001 0104 00020001 0200 4104 fa56ea00 0506 000100010002"
	simulate(t, nil, func(t *testing.T, r *rig) {
		for from, want := range map[netip.Addr]string{
			switchAddr: "04 5ba0 001e c6120003 1e 021c" + common,
			routerAddr: "04 5ba0 001e c6120003 22 0220" + common + "4002 0000", // graceful restart of no family
		} {
			seen := r.connect(from, bgptest.Options{}).Seen()
			got, err := seen.Open.Serialize()
			require.NoError(t, err)
			assert.Equal(t, unhex(want), got)
			assert.Equal(t, families, seen.EndOfRIB)
		}
	})
}

func TestBadOpens(t *testing.T) {
	for want, c := range map[string]struct {
		options bgptest.Options
		subcode uint8
		data    string
	}{
		"version 5":        {bgptest.Options{Edit: func(o *codec.BGPOpen) { o.Version = 5 }}, 1, "0004"},
		"in AS 64999":      {bgptest.Options{Offers: offers{codec.NewCapFourOctetASNumber(64999)}}, 2, ""},
		"in AS 23456":      {bgptest.Options{Offers: offers{}}, 2, ""},
		"ID 198.18.0.3":    {bgptest.Options{Edit: func(o *codec.BGPOpen) { o.ID = ourID }}, 3, ""},
		"ID 0.0.0.0":       {bgptest.Options{Edit: func(o *codec.BGPOpen) { o.ID = addr("0.0.0.0") }}, 3, ""},
		"hold time of 2s":  {bgptest.Options{Edit: func(o *codec.BGPOpen) { o.HoldTime = 2 }}, 6, ""},
		"neither IPv4 nor": {bgptest.Options{Offers: offers{codec.NewCapFourOctetASNumber(bgptest.AS), codec.NewCapMultiProtocol(codec.RF_EVPN)}}, 7, "010400010001"},
		"malformed OPEN":   {bgptest.Options{Offers: offers{codec.NewCapUnknown(codec.BGP_CAP_MULTIPROTOCOL, []byte{1})}}, 0, ""},
		"no capability": {bgptest.Options{Edit: func(o *codec.BGPOpen) {
			o.OptParams = append(o.OptParams, &codec.OptionParameterUnknown{ParamType: 1, Value: []byte{0}})
		}}, 4, ""},
	} {
		t.Run(want, func(t *testing.T) {
			simulate(t, nil, func(t *testing.T, r *rig) {
				data := requireNotified(t, r.connect(routerAddr, c.options), 2, c.subcode)
				assert.Equal(t, c.data, hex.EncodeToString(data))
				assert.ErrorContains(t, r.Stats().Router.LastError, want)
				assert.Zero(t, r.Stats().Router.Sessions)
			})
		})
	}
}

func TestPeerWithoutCapabilities(t *testing.T) {
	simulate(t, func(c *Config) { c.AS = 64512 }, func(t *testing.T, r *rig) {
		p := r.connect(routerAddr, bgptest.Options{Offers: offers{}, Edit: func(o *codec.BGPOpen) { o.MyAS = 64512 }})
		assert.EqualValues(t, 64512, p.Seen().Open.MyAS)
		p.Write(frame(codec.BGP_MSG_UPDATE, updateBody("", origin+"400204 0201fde8"+nextHop, net4))) // a path of 2-byte numbers
		p.Send(codec.NewEndOfRib(codec.RF_IPv4_UC))
		assert.NoError(t, r.suspension())
		assert.Equal(t, routes{prefix("198.19.1.0/24"): via(east)}, r.routes())
	})
}

func TestBadMessages(t *testing.T) {
	for name, c := range map[string]struct {
		message       string
		code, subcode uint8
		data          string
	}{
		"marker":         {strings.Repeat("fe", 16) + "0013 04", 1, 1, ""},
		"too short":      {marker + "0012 04", 1, 2, "0012"},
		"too long":       {marker + "1001 02", 1, 2, "1001"},
		"long keepalive": {marker + "0014 04 00", 1, 2, "0014"},
		"short update":   {marker + "0016 02 000000", 1, 2, "0016"},
		"short refresh":  {marker + "0014 05 00", 1, 2, "0014"},
		"type":           {marker + "0013 09", 1, 3, "09"},
		"second open":    {marker + "001d 01 04 5ba0 005a c6120002 00", 5, 3, "01"},
		"update":         {marker + "0017 02 00ff 0000", 3, 1, ""},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, nil, func(t *testing.T, r *rig) {
				for _, p := range []*bgptest.Peer{r.loadedRouter(), r.connect(switchAddr, bgptest.Options{})} {
					p.Write(unhex(c.message))
					assert.Equal(t, c.data, hex.EncodeToString(requireNotified(t, p, c.code, c.subcode)))
				}
				assert.Error(t, r.suspension())
			})
		})
	}
}

func TestMessagesOutOfTurn(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		p := bgptest.Listen(t, r.dial(routerAddr), bgptest.Options{})
		p.Send(codec.NewBGPKeepAliveMessage())
		requireNotified(t, p, 5, 1)

		p = bgptest.Listen(t, r.dial(routerAddr), bgptest.Options{})
		p.Send(bgptest.Open(bgptest.Options{}), bgptest.Update(east, prefix("198.19.0.0/16")))
		requireNotified(t, p, 5, 2)

		p = bgptest.Listen(t, r.dial(routerAddr), bgptest.Options{})
		time.Sleep(openTime)
		requireNotified(t, p, 4, 0)
	})
}

func TestHoldTimer(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		nine := func(o *codec.BGPOpen) { o.HoldTime = 9 }
		lively := r.connect(switchAddr, bgptest.Options{Edit: nine})
		timeless := r.connect(switch2Addr, bgptest.Options{Silent: true, Edit: func(o *codec.BGPOpen) { o.HoldTime = 0 }})
		silent := r.connect(routerAddr, bgptest.Options{Silent: true, Edit: nine})
		silent.EndOfRIB()
		time.Sleep(8 * time.Second)
		silent.Write(unhex(marker + "0020 02")) // a part of a message does not count
		require.NoError(t, r.suspension())
		time.Sleep(time.Second)
		requireNotified(t, silent, 4, 0)
		assert.ErrorContains(t, r.suspension(), "hold timer expired")

		time.Sleep(81 * time.Second)
		assert.False(t, ended(lively))
		assert.Equal(t, 1+90/3, lively.Seen().Keepalives)
		assert.False(t, ended(timeless))
		assert.Equal(t, 1, timeless.Seen().Keepalives)
	})
}

func TestNotificationFromThePeer(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		p := r.loadedRouter()
		p.Send(codec.NewBGPNotificationMessage(6, 2, []byte("\x05\x1b[2J!")))
		assert.True(t, ended(p))
		assert.Nil(t, p.Seen().Notification, "a notification gets no answer")
		assert.ErrorContains(t, r.suspension(), `(administrative shutdown): "\x1b[2J!"`)
	})
}

func TestStrangersAreRefused(t *testing.T) {
	var log bytes.Buffer
	simulate(t, func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) }, func(t *testing.T, r *rig) {
		for range 10 {
			p := bgptest.Listen(t, r.dial(east), bgptest.Options{})
			requireNotified(t, p, 6, 5)
			assert.Nil(t, p.Seen().Open, "a stranger learns nothing")
		}
		assert.Equal(t, 1, strings.Count(log.String(), `peer=198.18.0.11 reason="it is not among the peers"`), log.String())

		// Those that read nothing are not waited for, beyond a few.
		var deaf []net.Conn
		for range 1000 {
			deaf = append(deaf, r.dial(east))
		}
		settle()
		open := 0
		for _, conn := range deaf {
			if _, err := conn.Read(make([]byte, 1)); err == nil {
				open++
			}
		}
		assert.Equal(t, maxFarewells, open)
		assert.EqualValues(t, 1010, r.Stats().Refused)
		r.loadedRouter()
	})
}

func TestSecondConnection(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		first := r.loadedRouter()
		requireNotified(t, r.connect(routerAddr, bgptest.Options{}), 6, 7)
		assert.NoError(t, r.suspension())

		time.AfterFunc(handover/2, first.Close)
		assert.False(t, ended(r.loadedRouter()), "a peer that is back before we know that it left")
		assert.EqualValues(t, 2, r.Stats().Router.Sessions)
	})
}

func TestStopping(t *testing.T) {
	simulate(t, nil, func(t *testing.T, r *rig) {
		router, sw := r.loadedRouter(), r.connect(switchAddr, bgptest.Options{})
		r.halt()
		requireNotified(t, router, 6, 2)
		requireNotified(t, sw, 6, 2)
		assert.ErrorContains(t, r.suspension(), "stopped")
		assert.NoError(t, r.Close())
		assert.ErrorIs(t, r.Run(t.Context()), net.ErrClosed)
	})
}

// Only the load may wait for the log, since the table is suspended until then.
func TestBlockedLogKeepsNothingStale(t *testing.T) {
	logged, log := io.Pipe()
	config := testConfig()
	config.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	r := newRig(t, config) // in real time, since a handler waits on a mutex
	defer logged.Close()
	holds := func(want int, suspended bool) {
		require.Eventually(t, func() bool {
			r.mu.Lock()
			defer r.mu.Unlock()
			return r.table.Len() == want && (r.suspended != nil) == suspended
		}, time.Minute, time.Millisecond)
	}
	p := bgptest.Connect(t, r.dial(routerAddr), bgptest.Options{})
	p.EndOfRIB()
	holds(0, false)
	p.Write(frame(codec.BGP_MSG_UPDATE, updateBody("", origin, net4)))
	p.Announce(east, prefix("198.19.2.0/24"))
	holds(2, false)
	p.Write(frame(9, nil))
	<-p.Done
	holds(2, true)
}
