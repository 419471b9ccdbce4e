#!/bin/sh
# Builds librpcool, its headers and its pkg-config file under a prefix. `make lib` runs it.
set -eu
[ $# -eq 1 ] && [ -n "$1" ] || { echo "usage: $0 PREFIX" >&2 && exit 2; }
mkdir -p -- "$1/lib/pkgconfig" "$1/include"
prefix=$(cd -- "$1" && pwd)
cd "$(dirname "$0")"
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

abi=$(sed -n 's/^#define RPCOOL_ABI //p' rpcool.h)
soname=librpcool.so.$abi
CGO_ENABLED=1 ${GO:-go} build -buildmode=c-shared -trimpath -buildvcs=false -o "$stage/$soname" \
	-ldflags "-w -extldflags \"-Wl,-soname,$soname '-Wl,--version-script=$PWD/rpcool.map'\"" .

# install makes a new file, so a program that has the old library loaded goes on.
install -m 755 "$stage/$soname" "$prefix/lib/"
ln -sf "$soname" "$prefix/lib/librpcool.so"
install -m 644 rpcool.h rpcool.hpp "$prefix/include/"
sed "s/@ABI@/$abi/" rpcool.pc.in >"$prefix/lib/pkgconfig/rpcool.pc"
