#!/bin/sh
# Takes every tunnel down and removes wirescale. Give it the PREFIX and DESTDIR that install.sh had.
#
#   --purge  also remove /etc/wirescale, the saved state and the group
set -eu
PREFIX=${PREFIX:-/usr/local}
DESTDIR=${DESTDIR:-}
PATH=$PATH:/usr/sbin:/sbin
wirescale=$PREFIX/bin/wirescale

fail() {
  printf 'Error: %s\n' "$1" >&2
  exit "${2:-1}"
}

take_tunnels_down() {
  "$wirescale" down --all || echo 'Going on all the same.' >&2
  "$wirescale" daemon stop >/dev/null
}

deactivate() {
  [ "$(id -u)" = 0 ] || fail 'this needs root: run it with sudo'
  [ ! -x "$wirescale" ] || take_tunnels_down
  [ ! -d /run/systemd/system ] || systemctl disable --quiet wirescaled.service wirescaled.socket wirescale-block.service 2>/dev/null || true
  rm -rf /run/wirescale
}

remove_files() {
  root=$DESTDIR$PREFIX
  rm -rf "$root/lib/wirescale"
  rm -f "$root/bin/wirescale" "$root/lib/sysusers.d/wirescale.conf" \
    "$root/lib/systemd/system/wirescaled.service" "$root/lib/systemd/system/wirescaled.socket" \
    "$root/lib/systemd/system/wirescale-block.service" \
    "$root/share/bash-completion/completions/wirescale" "$DESTDIR/etc/wirescale/peer.conf.example"
}

main() {
  case $* in
  '' | --purge) ;;
  *) fail 'the only option is --purge' 2 ;;
  esac
  [ -n "$DESTDIR" ] || deactivate
  remove_files
  [ -n "$DESTDIR" ] || [ ! -d /run/systemd/system ] || systemctl daemon-reload
  if [ $# = 0 ]; then
    echo 'Removed wirescale. /etc/wirescale and /var/lib/wirescale are kept; --purge removes them.'
    return
  fi
  rm -rf "$DESTDIR/etc/wirescale" "$DESTDIR/var/lib/wirescale"
  [ -n "$DESTDIR" ] || ! getent group wirescale >/dev/null || groupdel wirescale
  echo 'Removed wirescale, with its settings.'
}

main "$@"
