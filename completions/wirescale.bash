# shellcheck shell=bash
# Commands and options are read from --help, so they cannot fall behind.

_wirescale() {
  local current=${COMP_WORDS[COMP_CWORD]} command=${COMP_WORDS[1]} words
  if ((COMP_CWORD == 1)); then
    words=$(wirescale --help | sed -n '/^Commands:/,$ s/^  \([a-z-]\+\).*/\1/p')
  elif [[ $current == -* ]]; then
    words=$(wirescale help "$command" 2>/dev/null | grep -o -- '--[a-z-]\+')
  else
    case $command in
    upgrade | forget) words=$(find /etc/wirescale -name '*.conf' -printf '%f\n' 2>/dev/null | sed 's/\.conf$//') ;;
    down | recover | exit-node) words=$(wirescale status --json 2>/dev/null | sed -n 's/^ *"interface": "\(.*\)",$/\1/p') ;;
    daemon) words='start stop' ;;
    *) return ;;
    esac
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _wirescale wirescale
