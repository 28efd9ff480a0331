# Bash completion for shmd, shmstat and shmctl. It reads each command's --help, so that it always
# matches the version installed.

# Offers those lines of its input that start with $1.
_libshm_offer() {
    local line
    while IFS= read -r line; do
        if [[ $line == "$1"* ]]; then COMPREPLY+=("$line"); fi
    done
}

_libshm_offer_files() {
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -f -- "$1")
}

_libshm_heaps() {
    local socket
    for socket in "${SHM_RUNTIME_DIR:-/tmp/libshm-$EUID}"/*.sock; do
        if [[ -S $socket ]]; then basename -- "$socket" .sock; fi
    done
}

# Completes the word $2 as the kind of argument that --help calls $1.
_libshm_argument() {
    case $1:$2 in
    FILE:* | PATH:* | NAME:*/*) _libshm_offer_files "$2" ;;
    NAME:*)
        compopt -o filenames 2>/dev/null # For the quoting.
        _libshm_offer "$2" < <(_libshm_heaps)
        ;;
    USER:*) _libshm_offer "$2" < <(compgen -u) ;;
    GROUP:*) _libshm_offer "$2" < <(compgen -g) ;;
    PID:*) _libshm_offer "$2" < <(cd /proc && compgen -G '[0-9]*') ;;
    esac
}

_libshm() {
    local program=$1 word=$2 previous=$3 help i
    COMPREPLY=()
    for ((i = 1; i < COMP_CWORD; i++)); do
        [[ ${COMP_WORDS[i]} == -- ]] || continue
        if declare -F _command_offset >/dev/null; then
            _command_offset $((i + 1))
        elif ((COMP_CWORD == i + 1)); then
            _libshm_offer "$word" < <(compgen -c -- "$word")
        else
            _libshm_offer_files "$word"
        fi
        return
    done

    help=$("${program/#\~/$HOME}" --help 2>/dev/null) || return
    [[ $previous != = ]] || previous=${COMP_WORDS[COMP_CWORD - 2]}
    if [[ $help =~ "  $previous "([A-Z]+)[\ $'\n'] ]]; then
        _libshm_argument "${BASH_REMATCH[1]}" "$word"
    elif [[ $word != -* && $help == *$'\nCommands:\n'* ]]; then
        _libshm_offer "$word" < <(sed -n '/^Commands:/,/^$/s/^  \([a-z-]*\).*/\1/p' <<<"$help")
    else
        _libshm_offer "$word" < <(grep -Eo -- '--[a-z][a-z-]*' <<<"$help" | sort -u)
    fi
}

complete -F _libshm shmd shmstat shmctl
