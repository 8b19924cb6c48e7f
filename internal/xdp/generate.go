package xdp

// The objects are committed, so that users need no compiler. They come out the
// same byte for byte with Debian 12's clang-14, llvm-14 and libbpf-dev.

//go:generate -command bpf2go go tool bpf2go -cc clang-14 -strip llvm-strip-14 -cflags "-mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu"
//go:generate bpf2go -output-stem forward bpf bpf/forward.c
//go:generate bpf2go -output-suffix _test -no-global-types -tags linux bench bpf/bench.c
