package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

// Client asks one instance.
type Client struct{ socket string }

// Dial returns a client of the instance at a socket or, given none, of the only
// one that this user may ask.
func Dial(ctx context.Context, socket string) (Client, error) {
	if socket != "" {
		return Client{socket}, nil
	}
	sockets, err := candidates()
	if err != nil {
		return Client{}, fmt.Errorf("looking for a running instance: %w", err)
	}
	var found []Client
	none := fmt.Errorf("no instance is running %s; one that was started with --socket needs it here too", whereSought)
	for _, socket := range sockets {
		c := Client{socket}
		if conn, err := c.connect(ctx); err == nil {
			found = append(found, c)
			_ = conn.Close()
		} else if errors.Is(err, os.ErrPermission) {
			none = err
		}
	}
	switch len(found) {
	case 0:
		return Client{}, none
	case 1:
		return found[0], nil
	}
	var list strings.Builder
	for _, c := range found {
		command := "does not answer"
		if status, err := c.Status(ctx); err == nil {
			command = printable(status.Command)
		}
		fmt.Fprintf(&list, "\n  --socket %s  (%s)", c.socket, command)
	}
	return Client{}, fmt.Errorf("%d instances are running; choose one:%s", len(found), &list)
}

func (c Client) connect(ctx context.Context) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.socket)
	if err != nil {
		return nil, err
	}
	// The server would hang up without a word.
	owner, err := peerUser(conn)
	if err == nil && !mayAsk(os.Geteuid(), owner) {
		err = fmt.Errorf("%w: only root and its owner, user %d, may ask the instance", os.ErrPermission, owner)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Status asks for the instance's status.
func (c Client) Status(ctx context.Context) (Status, error) { return ask[Status](ctx, c, "status") }

// Entries asks for the installed entries.
func (c Client) Entries(ctx context.Context) (Entries, error) { return ask[Entries](ctx, c, "entries") }

// Explain asks why an address hits or misses.
func (c Client) Explain(ctx context.Context, addr netip.Addr) (Explanation, error) {
	return ask[Explanation](ctx, c, "explain/"+addr.WithZone("").String())
}

func ask[R report](ctx context.Context, c Client, path string) (r R, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("no answer in %v", patience))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, (&url.URL{Scheme: "http", Host: "instance", Path: path}).String(), nil)
	if err != nil {
		return r, err
	}
	transport := http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return c.connect(ctx) },
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return r, fmt.Errorf("asking %s: %w", c.socket, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return r, fmt.Errorf("asking %s: %s", c.socket, printable(response.Status))
	}
	if err := json.NewDecoder(response.Body).Decode(&r); err != nil {
		return r, fmt.Errorf("reading the answer of %s: %w", c.socket, err)
	}
	return r, nil
}
