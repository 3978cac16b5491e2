# shellcheck shell=bash
# Bash completion for any of Beaver's programs. It reads their --help, so it is never out of date.

_beaver_commands() { sed -n '/^Subcommands:/,/^$/ s/^  \([a-z-]\+\).*/\1/p'; }

_beaver() {
  local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
  local command=("$1") help all word option
  help=$("${command[@]}" --help 2>/dev/null)
  all=$help
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ $word != -- ]] || return 0
    _beaver_commands <<<"$help" | grep -qxF -- "$word" || continue
    command+=("$word")
    help=$("${command[@]}" --help 2>/dev/null)
    all+=$'\n'$help
  done

  local words
  option=$(grep -m1 -E -- "^ +(-[a-z],)?${previous//[^a-z-]/}(,--[a-z-]+)? [A-Z]" <<<"$all")
  if [[ $previous == -* && $option ]]; then
    words=$(sed -n 's/.*:{\([^}]*\)}.*/\1/p' <<<"$option" | tr , ' ') # If none, file names.
  elif [[ $current == -* ]]; then
    words=$(sed -n 's/^ \+\(-[a-z],\)\?\(--[a-z0-9-]\+\).*/\2/p' <<<"$all" | sort -u)
  else
    words=$(_beaver_commands <<<"$help")
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
}

complete -o default -F _beaver beaverctl beaver-lab beaver-slb beaver-backend beaver-controller
