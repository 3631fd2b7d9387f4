#!/usr/bin/env bash
#SBATCH --cpus-per-task=1
#SBATCH --time=1:00:00
set -euo pipefail

usage() {
    cat <<END
Usage: $0 [options] BIDS_DIR OUTPUT_DIR [flags of bids-sparsefod]

Submit a Slurm job array with one subject a task, and a group job that runs when the array has ended.
Run this script itself, not through sbatch. Run it again to retry: finished scans are skipped.

  -i IMAGE    run this Apptainer image (default: the bids-sparsefod on PATH)
  -s FILE     the subjects, as labels or as a participants.tsv (default: all that have a dwi folder)
  -n N        subjects in each task (default: 1)
  -o OPTIONS  for sbatch, such as "--account=lab --mem=8G" (default: 1 CPU, 4 GB, 1 hour)
END
}

fail() {
    echo "$0: $1" >&2
    exit "${2:-64}"
}

# Usage: run_app IMAGE BIDS_DIR OUTPUT_DIR LEVEL [flags]
run_app() {
    local image=$1 bids=$2 output=$3 level=$4
    [[ $image ]] || exec bids-sparsefod "${@:2}"
    local cpus=${SLURM_CPUS_PER_TASK:-1} memory=${SLURM_MEM_PER_NODE:-0}
    ((memory)) || memory=$((${SLURM_MEM_PER_CPU:-0} * cpus))
    ((memory)) || memory=""
    # --cleanenv keeps the host's Python settings out of the container, and also Slurm's limits, so those are passed.
    exec apptainer run --cleanenv --bind "$bids:$bids:ro" --bind "$output" "$image" "$bids" "$output" "$level" \
        --nprocs "$cpus" ${memory:+--mem-mb "$memory"} "${@:5}"
}

# Usage: run_task LIST PER_TASK IMAGE BIDS_DIR OUTPUT_DIR [flags]
run_task() {
    local first=$((SLURM_ARRAY_TASK_ID * $2 + 1)) labels
    mapfile -t labels < <(sed -n "$first,$((first + $2 - 1))p" "$1")
    run_app "$3" "$4" "$5" participant "${@:6}" --participant-label "${labels[@]}"
}

# Usage: refused DEPENDENCY
refused() {
    local standing=${1#afterany}
    standing=${standing//:/ }
    fail "Slurm refused a job. The arrays that stand:${standing:- none}. When they have ended, run this again." 1
}

find_subjects() (
    shopt -s nullglob
    cd "$1"
    printf '%s\n' sub-*/dwi sub-*/ses-*/dwi | cut -d / -f 1 | sed 's/^sub-//' | sort -u
)

# Usage: listed_subjects IMAGE BIDS_DIR FILE
listed_subjects() {
    # Starting a container is slow, and some sites forbid it where jobs are submitted.
    if [[ -z $1 ]] || sparsefod subjects --help &> /dev/null; then
        sparsefod subjects "$2" "$3"
    else
        apptainer exec --cleanenv --bind "$2:$2:ro" --bind "$3:$3:ro" "$1" sparsefod subjects "$2" "$3"
    fi
}

submit() {
    local image="" subjects="" per_task=1 options=() option
    while getopts hi:s:n:o: option; do
        case $option in
            i) image=$(realpath -e "$OPTARG") ;;
            s) subjects=$(realpath -m "$OPTARG") ;;
            n) per_task=$OPTARG ;;
            o) read -ra options <<< "$OPTARG" ;;
            h) usage; exit ;;
            *) usage >&2; exit 64 ;;
        esac
    done
    shift $((OPTIND - 1))
    (($# >= 2)) || { usage >&2; exit 64; }
    [[ $per_task =~ ^[1-9][0-9]*$ ]] || fail "-n $per_task is not a whole number above zero."
    [[ " ${*:3}" != *" --participant"[-_]label* ]] || fail "every task would run those participants. List them with -s."
    [[ -d $1 ]] || fail "$1 is not a folder. Give the BIDS dataset." 66
    [[ -z $subjects || -f $subjects ]] || fail "$subjects is not a file. Give -s a file that lists the subjects." 66
    [[ $image ]] || command -v bids-sparsefod > /dev/null || fail "bids-sparsefod is not on PATH. Activate it, or give -i."

    # Slurm takes only one way of asking for memory, so the default cannot be an #SBATCH line.
    [[ " ${options[*]}" =~ \ --mem(-per-[cg]pu)?[=\ ] || ${!SBATCH_MEM_PER_*} ]] || options+=(--mem=4G)

    local bids output labels logs tasks
    bids=$(realpath "$1")
    output=$(realpath -m "$2")
    labels=$(if [[ $subjects ]]; then listed_subjects "$image" "$bids" "$subjects"; else find_subjects "$bids"; fi)
    [[ $labels ]] || fail "there is no subject with a dwi folder in $bids. List the subjects with -s." 18
    [[ -z $image ]] || mkdir -p "$output"  # Apptainer binds only what exists.
    logs=$(mktemp -d "$PWD/sparsefod-jobs.XXXXXX")

    # Slurm limits the size of an array, so a large dataset gets several, each with its own list of subjects.
    tasks=$(scontrol show config | awk '$1 == "MaxArraySize" { print $3 }')
    split --numeric-suffixes --suffix-length=4 --lines=$((tasks * per_task)) - "$logs/subjects-" <<< "$labels"
    local list job dependency=afterany  # Not afterok: the group report lists the subjects that failed.
    for list in "$logs"/subjects-*; do
        job=$(sbatch --parsable --job-name=sparsefod --output="$logs/%A_%a.log" "${options[@]}" \
            --array="0-$((($(wc -l < "$list") - 1) / per_task))" \
            "$0" --task "$list" "$per_task" "$image" "$bids" "$output" "${@:3}") || refused "$dependency"
        echo "Array job: ${job%%;*}"
        dependency+=":${job%%;*}"
    done
    job=$(sbatch --parsable --job-name=sparsefod-group --output="$logs/group.log" "${options[@]}" \
        --dependency="$dependency" "$0" --group "$image" "$bids" "$output" group "${@:3}") || refused "$dependency"
    echo "Group job: ${job%%;*}"
    echo "Logs: $logs"
}

case ${1:-} in
    --task) run_task "${@:2}" ;;
    --group) run_app "${@:2}" ;;
    *) submit "$@" ;;
esac
