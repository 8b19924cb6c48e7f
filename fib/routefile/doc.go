// Package routefile reads routing tables and route updates from files, and
// writes tables in the plain format.
//
// A file is recognised by its content, and may be compressed with gzip or
// bzip2. The formats are:
//
//   - plain: "PREFIX [NEXT-HOP]" a line, or for updates "A PREFIX [NEXT-HOP]"
//     and "W PREFIX", where a next hop is an address, "drop" or a label;
//   - MRT (RFC 6396 and RFC 8050): table dumps and BGP updates;
//   - the text of "bgpdump -m", and CAIDA's prefix-to-AS files;
//   - the output of "ip route", as text or JSON;
//   - the tables that Cisco, Arista and Juniper routers, FRR, BIRD and netstat
//     print;
//   - CSV and TSV with a header.
//
// A bad line or record is an error that names the file, the place and the
// cause. Whatever is left out, such as other peers' routes, is reported to
// [Options.Logger]. docs/formats.md has the details and the limits.
package routefile
