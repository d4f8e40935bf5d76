#!/bin/sh
# Installs wirescale. Running it again upgrades in place; tunnels stay up.
#
#   install.sh                      builds it from the clone that this script is in
#   install.sh FILE|URL [SHA256]    installs a standalone executable; without a checksum, that in the SHA256SUMS beside it
#   ... | sh -s -- FILE|URL         the same, piped
#
#   PREFIX   where it goes (default: /usr/local)
#   DESTDIR  only stage the files under this folder, and leave the running system alone
set -eu
umask 022
PREFIX=${PREFIX:-/usr/local}
DESTDIR=${DESTDIR:-}
PATH=$PATH:/usr/sbin:/sbin

fail() {
  printf 'Error: %s\n' "$1" >&2
  exit "${2:-1}"
}

has() {
  command -v "$1" >/dev/null
}

lacks() {
  missing="$missing
  - $1"
}

check_host() {
  if [ -z "$DESTDIR" ]; then
    [ "$(id -u)" = 0 ] || lacks 'root: run this with sudo'
    has nft || lacks 'nft (the package nftables)'
    has bash || lacks 'bash, which runs the hooks'
  fi
  [ -z "$missing" ] || fail "this host lacks:$missing"
}

only_root_can_change() {
  while [ "$1" != / ]; do
    [ -z "$(find "$1" -maxdepth 0 \( ! -user root -o -perm /022 \))" ] || return 1
    set -- "$(dirname "$1")"
  done
}

# The new program is put together beside the old one, so a failure leaves that one whole.
begin_draft() {
  rm -rf "$draft" "$DESTDIR$home.old"
  mkdir -p "$draft" "$DESTDIR$PREFIX/bin"
  trap 'rm -rf "$draft"' EXIT
}

draft_from_clone() {
  cd "$(dirname "$0")"
  [ -e scripts/lib/dependencies.sh ] || fail 'this is not a clone; give the file or URL of a standalone executable' 2
  . scripts/lib/dependencies.sh
  node_is_recent || lacks 'Node.js 20.19 or later (https://nodejs.org)'
  node_modules_are_current || has npm || lacks 'npm, to fetch the dependencies'
  check_host
  install_node_modules || fail 'npm could not fetch the dependencies'
  node scripts/build.js
  begin_draft
  cp dist/* "$draft"
  node=$(node -p process.execPath)
  # Root runs this Node, so one from a user's version manager is copied rather than trusted.
  if ! only_root_can_change "$node"; then
    cp "$node" "$draft/node"
    node=$home/node
  fi
  sed -i "1s| node | $node |" "$draft/wirescale.js"
  entry=wirescale.js
  runner=node
}

fetch() {
  case $1 in
  http://* | https://*) if has curl; then curl -fsSL "$1"; else wget -qO- "$1"; fi ;;
  *) cat -- "$1" ;;
  esac
}

draft_from_executable() {
  case $1 in http://* | https://*) has curl || has wget || lacks 'curl or wget' ;; esac
  check_host
  name=${1##*/}
  expected=${2:-$(fetch "${1%"$name"}SHA256SUMS" | awk -v name="$name" '$2 == name { print $1 }')}
  [ -n "$expected" ] || fail "found no checksum for $name; put SHA256SUMS beside it, or give the checksum after it"
  begin_draft
  fetch "$1" >"$draft/wirescale" || fail "could not read $1"
  [ "$(sha256sum <"$draft/wirescale")" = "$expected  -" ] || fail "$name does not match its checksum; nothing was installed"
  chmod +x "$draft/wirescale"
  "$draft/wirescale" --version >/dev/null 2>&1 || fail "$name does not run here; this machine is $(uname -m), and needs glibc 2.28 or later"
  entry=wirescale
  runner='env'
}

place_draft() {
  chmod -R u=rwX,go=rX "$draft"
  [ ! -e "$DESTDIR$home" ] || mv "$DESTDIR$home" "$DESTDIR$home.old"
  mv "$draft" "$DESTDIR$home"
  rm -rf "$DESTDIR$home.old"
  ln -sfn "../lib/wirescale/$entry" "$DESTDIR$PREFIX/bin/wirescale"
}

main() {
  case $#:${1:-} in 0: | [12]:[!-]*) ;; *) fail 'usage: install.sh [FILE|URL [SHA256]]; PREFIX and DESTDIR come from the environment' 2 ;; esac
  case $PREFIX in
  [!/]* | *[!A-Za-z0-9/._+-]*) fail 'PREFIX must be an absolute path of letters, digits and ._+-' 2 ;;
  esac
  case $DESTDIR in '' | /*) ;; *) DESTDIR=$PWD/$DESTDIR ;; esac
  home=$PREFIX/lib/wirescale
  draft=$DESTDIR$home.new
  missing=

  if [ $# = 0 ]; then draft_from_clone; else draft_from_executable "$@"; fi
  place_draft
  set -- setup --prefix "$PREFIX" --program "$PREFIX/bin/wirescale"
  if [ -n "$DESTDIR" ]; then
    "$runner" "$DESTDIR$home/$entry" "$@" --destdir "$DESTDIR"
    echo "Staged wirescale under $DESTDIR."
    return
  fi
  "$PREFIX/bin/wirescale" "$@"
  echo "Installed wirescale under $PREFIX."
  has tailscale || echo 'Tailscale is not installed yet; the daemon waits for it.'
  echo 'Next: "wirescale allow <this host>" on a peer, then "wirescale upgrade <peer>" here.'
}

# When the script is piped, nothing may read the rest of it by mistake.
main "$@" </dev/null
