function __wirescale_choices
    set -l current (commandline --current-token --cut-at-cursor)
    wirescale complete -- (commandline --tokenize --current-process --cut-at-cursor)[2..] "$current" 2>/dev/null
end

complete --command wirescale --no-files --arguments '(__wirescale_choices)'
complete --command wirescale --condition '__fish_seen_subcommand_from check' --force-files
