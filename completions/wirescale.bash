# shellcheck shell=bash

_wirescale() {
  mapfile -t COMPREPLY < <(wirescale complete -- "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
}

complete -o default -F _wirescale wirescale
