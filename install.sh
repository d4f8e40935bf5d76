#!/bin/sh
# Builds wirescale from this clone and installs it. Running it again upgrades in place; tunnels stay up.
#
#   PREFIX   where it goes (default: /usr/local)
#   DESTDIR  only stage the files under this folder, and leave the running system alone
set -eu
umask 022
PREFIX=${PREFIX:-/usr/local}
DESTDIR=${DESTDIR:-}
PATH=$PATH:/usr/sbin:/sbin
UNITS='wirescaled.socket wirescaled.service wirescale-block.service'

fail() {
  printf 'Error: %s\n' "$1" >&2
  exit "${2:-1}"
}

has() {
  command -v "$1" >/dev/null
}

check_prerequisites() {
  missing=
  lacks() { missing="$missing
  - $1"; }
  node_is_recent || lacks 'Node.js 20.19 or later (https://nodejs.org)'
  node_modules_are_current || has npm || lacks 'npm, to fetch the dependencies'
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
place_program() {
  home=$PREFIX/lib/wirescale
  draft=$DESTDIR$home.new
  rm -rf "$draft" "$DESTDIR$home.old"
  mkdir -p "$draft" "$DESTDIR$PREFIX/bin"
  cp dist/* uninstall.sh "$draft"
  node=$(node -p process.execPath)
  # Root runs this Node, so one from a user's version manager is copied rather than trusted.
  if ! only_root_can_change "$node"; then
    cp "$node" "$draft/node"
    node=$home/node
  fi
  sed -i "1s|.*|#!$node|" "$draft/wirescale.js"
  chmod -R u=rwX,go=rX "$draft"
  [ ! -e "$DESTDIR$home" ] || mv "$DESTDIR$home" "$DESTDIR$home.old"
  mv "$draft" "$DESTDIR$home"
  rm -rf "$DESTDIR$home.old"
  ln -sfn ../lib/wirescale/wirescale.js "$DESTDIR$PREFIX/bin/wirescale"
}

place() {
  mkdir -p "$(dirname "$DESTDIR$2")"
  sed "s|@BINDIR@|$PREFIX/bin|" "$1" >"$DESTDIR$2"
}

place_files() {
  for unit in $UNITS; do place "systemd/$unit" "$PREFIX/lib/systemd/system/$unit"; done
  place systemd/wirescale.sysusers "$PREFIX/lib/sysusers.d/wirescale.conf"
  place completions/wirescale.bash "$PREFIX/share/bash-completion/completions/wirescale"
  place etc/peer.conf.example /etc/wirescale/peer.conf.example
}

activate() {
  if has systemd-sysusers; then
    systemd-sysusers "$PREFIX/lib/sysusers.d/wirescale.conf"
  else
    getent group wirescale >/dev/null || groupadd --system wirescale
  fi
  if [ ! -d /run/systemd/system ]; then
    echo 'systemd is not running here, so start the daemon yourself: wirescale daemon start'
    return
  fi
  set --
  for unit in $UNITS; do set -- "$@" "$PREFIX/lib/systemd/system/$unit"; done
  systemctl enable --quiet --force "$@"
  systemctl start wirescaled.socket
  systemctl restart wirescaled.service || fail 'the daemon did not start; see "journalctl -u wirescaled"'
}

main() {
  [ $# = 0 ] || fail 'install.sh takes no arguments; set PREFIX or DESTDIR in the environment' 2
  case $PREFIX in
  [!/]* | *[!A-Za-z0-9/._+-]*) fail 'PREFIX must be an absolute path of letters, digits and ._+-' 2 ;;
  esac
  case $DESTDIR in '' | /*) ;; *) DESTDIR=$PWD/$DESTDIR ;; esac
  cd "$(dirname "$0")"
  . scripts/lib/dependencies.sh

  check_prerequisites
  install_node_modules || fail 'npm could not fetch the dependencies'
  node scripts/build.js
  place_program
  place_files
  if [ -n "$DESTDIR" ]; then
    echo "Staged wirescale under $DESTDIR."
    return
  fi
  activate
  echo "Installed $("$PREFIX/bin/wirescale" --version) under $PREFIX."
  has tailscale || echo 'Tailscale is not installed yet; the daemon waits for it.'
  echo 'Next: see /etc/wirescale/peer.conf.example, then run "wirescale upgrade <peer>".'
}

main "$@"
