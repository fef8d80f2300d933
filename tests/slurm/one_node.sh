#!/bin/bash
# Run a command beside a real SLURM of one node, which listens on a private loopback only.
# Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    for program in slurmctld slurmd sbatch munged ip unshare; do
        command -v $program > /dev/null || { echo "$program is not installed." >&2; exit 1; }
    done
    ((EUID == 0)) || { echo "SLURM's daemons need root." >&2; exit 1; }
    exec unshare --net --uts "$0" --inside "$@"
fi
shift

ip link set lo up
ip address add 127.0.0.2/8 dev lo  # name look-ups fail with 127.0.0.1 alone
hostname localhost

state=$(mktemp -d)
daemons=()
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$state/slurm.conf

stop() {
    timeout 10 scancel --me 2> /dev/null || true
    for _ in {1..30}; do
        [[ $(timeout 2 squeue --noheader 2> /dev/null) ]] || break
        sleep 1
    done
    kill "${daemons[@]}" 2> /dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

start() {
    "$@" &>> "$state/daemons.log" &
    daemons+=($!)
}

wait_until() {
    for _ in {1..120}; do
        eval "$1" && return
        sleep 0.5
    done
    cat "$state/daemons.log" >&2
    exit 1
}

# The node claims the cores and memory that the manual's script asks for.
cat > "$SLURM_CONF" << END
ClusterName=neurodecon_test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
SlurmdParameters=config_overrides
StateSaveLocation=$state/saved
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=32000
PartitionName=short Nodes=localhost Default=YES State=UP
END
mkdir "$state/saved" "$state/spool"
(umask 077 && head -c 128 /dev/urandom > "$state/munge.key")

start munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed"
wait_until '[[ -S $state/munge.socket ]]'
start slurmctld -D
start slurmd -D
wait_until '[[ $(sinfo --noheader --format %t 2> /dev/null) == idle ]]'

sinfo --version
"$@"
