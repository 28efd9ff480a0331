# shellcheck shell=bash disable=SC2034 # The scripts that read this file use its variables.
# The virtual machines, and the test programs that each one runs.

all_machines=(x86-64-5.10 arm64-16k ppc64el-64k systemd)

# Sets the variables that describe a machine. Its programs are those of the Debian release that
# builds them, and only its kernel comes from `suite`.
describe_machine() {
    local source
    init=/guest/run-job
    case $1 in
    x86-64-5.10)
        architecture=amd64 suite=bullseye kernel_package=linux-image-cloud-amd64 page_kib=4
        programs=(test_{attach,fork,death,shmd_backing,shmd_recovery} guest_{pages,overcommit})
        for source in tests/hosts/test_*.c; do
            programs+=("$(basename "$source" .c)")
        done
        ;;
    arm64-16k)
        architecture=arm64 suite=trixie kernel_package=linux-image-arm64-16k page_kib=16
        programs=(test_{clocks,fork,kernel_pages,residency,shmd_backing} guest_{pages,overcommit})
        ;;
    ppc64el-64k)
        architecture=ppc64el suite=bookworm kernel_package=linux-image-powerpc64le page_kib=64
        programs=(test_{attach,clocks,fork,limit,kernel_pages,no_wipe,residency,shmd_backing}
            guest_{pages,overcommit})
        ;;
    systemd)
        architecture=amd64 suite=bookworm kernel_package=linux-image-cloud-amd64 page_kib=4
        init=/lib/systemd/systemd
        programs=(guest_systemd)
        ;;
    *)
        echo "libshm: there is no machine '$1'; the machines are: ${all_machines[*]}" >&2
        return 2
        ;;
    esac

    case $architecture in
    amd64) triplet=x86_64-linux-gnu console=ttyS0 qemu=(qemu-system-x86_64 -machine q35 -cpu Nehalem) ;;
    arm64) triplet=aarch64-linux-gnu console=ttyAMA0 qemu=(qemu-system-aarch64 -machine virt -cpu neoverse-n1) ;;
    ppc64el) triplet=powerpc64le-linux-gnu console=hvc0 qemu=(qemu-system-ppc64 -machine 'pseries,x-vof=on' -cpu power9) ;;
    esac
}
