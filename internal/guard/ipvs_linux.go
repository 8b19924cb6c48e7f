package guard

import (
	"bufio"
	"bytes"
	"errors"
	"io/fs"
	"os"
)

// readIPVS finds a virtual server that masquerades. The replies of its real
// servers are forwarded packets, which it translates with no rule in any table.
// It must run in the namespace.
func readIPVS() ([]Finding, error) {
	list, err := os.Open("/proc/thread-self/net/ip_vs")
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer list.Close()
	var families Families
	lines := bufio.NewScanner(list)
	for families != Both && lines.Scan() {
		// A real server is "-> ADDRESS:PORT METHOD ...", an IPv6 address in brackets.
		switch fields := bytes.Fields(lines.Bytes()); {
		case len(fields) < 3 || string(fields[2]) != "Masq":
		case fields[1][0] == '[':
			families |= IPv6
		default:
			families |= IPv4
		}
	}
	if families == 0 {
		return nil, lines.Err()
	}
	return []Finding{{Kind: IPVS, What: "an IPVS service that masquerades", Families: families}}, lines.Err()
}
