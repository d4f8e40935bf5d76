#!/bin/sh
# Takes every tunnel down and removes wirescale. Give it the PREFIX and DESTDIR that install.sh had.
#
#   --purge  also remove /etc/wirescale, the saved state and the group
set -eu
PREFIX=${PREFIX:-/usr/local}
DESTDIR=${DESTDIR:-}
PATH=$PATH:/usr/sbin:/sbin

fail() {
  printf 'Error: %s\n' "$1" >&2
  exit "${2:-1}"
}

main() {
  case $* in
  '' | --purge) ;;
  *) fail 'the only option is --purge' 2 ;;
  esac
  [ -n "$DESTDIR" ] || [ "$(id -u)" = 0 ] || fail 'this needs root: run it with sudo'
  wirescale=$DESTDIR$PREFIX/bin/wirescale
  if [ -d "$DESTDIR$PREFIX/lib/wirescale" ]; then
    "$wirescale" setup --remove --prefix "$PREFIX" --program "$PREFIX/bin/wirescale" ${DESTDIR:+--destdir "$DESTDIR"}
    rm -rf "$wirescale" "$DESTDIR$PREFIX/lib/wirescale"
  elif [ -z "$DESTDIR" ] && command -v wirescale >/dev/null; then
    fail "$(command -v wirescale) was not put under $PREFIX by install.sh; use its package manager, or set PREFIX"
  fi
  if [ $# = 0 ]; then
    echo 'Removed wirescale. /etc/wirescale and /var/lib/wirescale are kept; --purge removes them.'
    return
  fi
  rm -rf "$DESTDIR/etc/wirescale" "$DESTDIR/var/lib/wirescale"
  [ -n "$DESTDIR" ] || ! getent group wirescale >/dev/null || groupdel wirescale
  echo 'Removed wirescale, with its settings.'
}

main "$@" </dev/null
