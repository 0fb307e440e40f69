#!/usr/bin/env bash
# Follows docs/service.md as an administrator would. It changes the system, so it runs only in the guest of test-systemd.sh.
# shellcheck disable=SC2317 # The steps are called by name.
[ "$0" = /opt/test/systemd-guest.sh ] || { echo 'This runs only in a virtual machine: use make test-systemd.' >&2; exit 1; }
export DEBIAN_FRONTEND=noninteractive SYSTEMD_PAGER='' SYSTEMD_COLORS=0 NO_COLOR=1
PATH=$PATH:/usr/sbin
cd /opt/test || exit

same() { [ "$1" = "$2" ] || { printf 'expected: %s\ngot:      %s\n' "$2" "$1" >&2; return 1; }; }
has() { [[ $1 == *"$2"* ]] || { printf 'no "%s" in: %s\n' "$2" "$1" >&2; return 1; }; }
refused() { local said; if said=$("${@:2}" 2>&1); then echo "succeeded: ${*:2}" >&2; return 1; fi; has "$said" "$1"; }
eventually() { for _ in {1..120}; do "$@" &> /dev/null && return; sleep 0.5; done; "$@"; }
field() { collectionfs status "$1" --json | jq -r ".$2"; }
property() { systemctl show --value -p "$2" "$1"; }
prints() { same "$("${@:2}")" "$1"; }
logged() { has "$(journalctl -b -u "$1")" "$2"; }
as_ann() { runuser -u ann -- env XDG_RUNTIME_DIR=/run/user/1000 "$@"; }
# An automount point does not count.
is_unmounted() { ! findmnt -t fuse.collectionfs -M "$1"; }
no_process_is_left() { ! pgrep -l 'collectio|cfs-'; }

# Starts a reader of ann's, which holds the member `large` of a directory open and mapped.
start_reader() {
    exec 3< <(exec setpriv --reuid ann --regid ann --clear-groups python3 reader.py "$1/large" /srv/plays/large)
    reader=$!
    read -r -u 3
}
# Fails if the reader has had an error or a wrong byte.
end_reader() { kill "$reader"; wait "$reader"; }

# Usage: crash MOUNT-POINT DIRECTORY [as_ann]
# Before Linux 6.9 a read that is under way at a crash may fail, so there the reader is stopped until the daemon is dead.
crash() {
    local pid restarts
    pid=$("${@:3}" collectionfs status "$1" --json | jq .pid)
    start_reader "$2"
    if dpkg --compare-versions "$(uname -r)" lt 6.9; then
        kill -STOP "$reader"
        eventually prints T ps -o state= "$reader"
    fi
    kill -9 "$pid"
    eventually test ! -e "/proc/$pid"
    kill -CONT "$reader"
    end_reader
    restarts=$("${@:3}" collectionfs status "$1" --json | jq .restarts)
    same "$restarts" 1
}

the_package_installs() {
    useradd --create-home --uid 1000 ann
    mkdir -p /srv/plays/acts /mnt/{plays,listed,auto}
    echo '<play/>' | tee /srv/plays/{hamlet,secret,acts/one}.xml > /dev/null
    chmod 600 /srv/plays/secret.xml
    head -c 300000 /dev/urandom > /srv/plays/large
    apt-get install -qq ./collectionfs.deb > /dev/null
}

the_system_unit_serves_every_user() {
    mkdir -p /etc/collectionfs
    cat > /etc/collectionfs/all.toml << 'END'
mountpoint = "/mnt/all"
[collections]
plays.uri = "/srv/plays?stable=yes"
live.uri = "/srv/plays?stable=no"
END
    systemctl enable --now collectionfs@all
    same "$(as_ann cat /mnt/all/{plays,live}/hamlet.xml | xargs)" '<play/> <play/>'
    refused 'Permission denied' as_ann cat /mnt/all/plays/secret.xml
    same "$(field /mnt/all supervisor_pid)" "$(property collectionfs@all MainPID)"
    has "$(field /mnt/all store)" /var/lib/collectionfs/
    has "$(property collectionfs@all StatusText)" '2 of 2 collections open'
    logged collectionfs@all 'mounted /mnt/all'
    echo new > /srv/plays/new
    eventually prints new cat /mnt/all/live/new
    collectionfs pin /mnt/all/plays first > /dev/null
}

it_reloads_and_its_restrictions_let_workers_and_resolvers_run() {
    cat >> /etc/collectionfs/all.toml << 'END'
checked.uri = "/srv/plays?select=*.xml;xinclude=yes"
listed.uri = "list:plays"
[resolvers.list]
command = ["sh", "-c", """echo '{"uri": "/srv/plays/hamlet.xml"}'"""]
END
    systemctl reload collectionfs@all
    has "$(cat /mnt/all/checked/hamlet.xml)" '<play/>'
    same "$(cat /mnt/all/listed/hamlet.xml)" '<play/>'
    cp /etc/collectionfs/all.toml good.toml
    echo broken >> /etc/collectionfs/all.toml
    refused 'failed' systemctl reload collectionfs@all
    mv good.toml /etc/collectionfs/all.toml
    same "$(systemctl is-active collectionfs@all) $(cat /mnt/all/plays/hamlet.xml)" 'active <play/>'
}

it_outlives_its_daemon() {
    crash /mnt/all /mnt/all/plays
    same "$(property collectionfs@all NRestarts)" 0
    logged collectionfs@all 'was killed by signal 9; starting another'
}

a_bad_configuration_fails_and_is_not_tried_again() {
    echo broken > /etc/collectionfs/bad.toml
    refused 'failed' systemctl start collectionfs@bad
    same "$(property collectionfs@bad ActiveState) $(property collectionfs@bad ExecMainStatus)" 'failed 2'
    logged collectionfs@bad /etc/collectionfs/bad.toml
    systemctl reset-failed collectionfs@bad
}

the_user_unit_starts_reloads_and_outlives_its_daemon() {
    local config=/home/ann/.config/collectionfs/collections.toml
    loginctl enable-linger ann
    systemctl start user@1000
    as_ann mkdir -p "${config%/*}"
    printf 'mountpoint = "~/mnt"\n[collections]\nacts.uri = "/srv/plays/acts"\n' | as_ann tee $config > /dev/null
    as_ann systemctl --user enable --now collectionfs
    echo 'plays.uri = "/srv/plays?select=large"' >> $config
    as_ann systemctl --user reload collectionfs
    crash /home/ann/mnt /home/ann/mnt/plays as_ann
}

fstab_lines_mount_remount_and_outlive_their_daemon() {
    printf '[collections]\nplays.uri = "/srv/plays"\n' > /etc/collectionfs/listed.toml
    cat > /etc/fstab << 'END'
/srv/plays?recurse=yes         /mnt/plays   collectionfs  allow_other,supervise,nofail  0 0
/etc/collectionfs/listed.toml  /mnt/listed  collectionfs  allow_other,store=/var/lib/listed  0 0
/srv/plays                     /mnt/auto    collectionfs  allow_other,supervise,x-systemd.automount  0 0
END
    systemctl daemon-reload
    systemctl start mnt-plays.mount
    mount /mnt/listed
    same "$(as_ann cat /mnt/plays/acts/one.xml /mnt/listed/plays/hamlet.xml | xargs)" '<play/> <play/>'
    echo 'acts.uri = "/srv/plays/acts"' >> /etc/collectionfs/listed.toml
    systemctl reload mnt-listed.mount
    ls /mnt/listed/acts/one.xml > /dev/null
    crash /mnt/plays /mnt/plays
    collectionfs pin /mnt/plays first > /dev/null
}

an_automount_mounts_on_demand() {
    systemctl start mnt-auto.automount
    for _ in 1 2; do
        is_unmounted /mnt/auto
        same "$(as_ann timeout 100 cat /mnt/auto/hamlet.xml)" '<play/>'
        crash /mnt/auto /mnt/auto
        systemctl stop mnt-auto.mount
        same "$(property mnt-auto.mount Result)" success
    done
}

an_upgrade_goes_unnoticed_by_readers() {
    local supervisor
    supervisor=$(property collectionfs@all MainPID)
    start_reader /mnt/all/plays
    dpkg -i collectionfs.deb > /dev/null
    end_reader
    same "$(readlink "/proc/$(field /mnt/all pid)/exe") $(field /mnt/all restarts)" '/usr/bin/collectionfs 2'
    same "$(property collectionfs@all MainPID)" "$supervisor"

    start_reader /mnt/plays
    collectionfs restart /mnt/plays
    end_reader
    same "$(readlink "/proc/$(field /mnt/plays pid)/exe")" /usr/bin/collectionfs
    start_reader /home/ann/mnt/plays
    as_ann collectionfs restart /home/ann/mnt
    end_reader
}

systemd_mounts_again_when_the_supervisor_is_killed() {
    kill -9 "$(property collectionfs@all MainPID)"
    eventually prints 1 property collectionfs@all NRestarts
    eventually systemctl is-active collectionfs@all
    same "$(cat /mnt/all/plays/hamlet.xml) $(field /mnt/all restarts)" '<play/> 0'
}

the_shutdown_was_clean() {
    local journal
    journal=$(journalctl -b -1 --after-cursor "$(cat cursor)")
    has "$journal" 'Stopped collectionfs@all.service'
    has "$journal" 'Unmounted mnt-plays.mount'
    same "$(grep -iE 'collectionfs|mnt' <<< "$journal" | grep -iE 'fail|timed out|killing|error' || true)" ''
}

everything_is_mounted_at_boot_with_its_pins() {
    systemctl start user@1000
    eventually as_ann systemctl --user is-active collectionfs
    eventually systemctl is-active mnt-plays.mount
    as_ann cat /mnt/{all/plays,plays}/.collection/snapshots/first/hamlet.xml /mnt/{listed/plays,auto}/hamlet.xml \
        /home/ann/mnt/acts/one.xml > /dev/null
    same "$(systemctl --failed --no-legend)" ''
}

everything_stops() {
    # A unit stops even if its mount is in use.
    exec 4< /mnt/all/plays/large
    as_ann systemctl --user disable --now collectionfs
    systemctl stop collectionfs@all mnt-{plays,auto}.mount mnt-auto.automount
    umount /mnt/listed
    same "$(property collectionfs@all Result) $(systemctl --failed --no-legend)" 'success '
    same "$(findmnt -t fuse.collectionfs || true)" ''
    eventually no_process_is_left
}

the_commands_find_the_stores_of_stopped_mounts() {
    has "$(XDG_STATE_HOME=/var/lib collectionfs snapshots /mnt/all/plays)" first
    has "$(collectionfs snapshots /mnt/plays)" first
}

a_purge_stops_the_unit_and_keeps_the_stores() {
    systemctl start collectionfs@all
    apt-get purge -qq collectionfs > /dev/null
    is_unmounted /mnt/all
    no_process_is_left
    same "$(property collectionfs@all LoadState) $(find /etc/systemd /usr -name '*collectionfs*')" 'not-found '
    ls /var/lib/collectionfs/*/format /etc/collectionfs/all.toml > /dev/null
}

if [ ! -e cursor ]; then
    boot=1 steps=(
        the_package_installs
        the_system_unit_serves_every_user
        it_reloads_and_its_restrictions_let_workers_and_resolvers_run
        it_outlives_its_daemon
        a_bad_configuration_fails_and_is_not_tried_again
        the_user_unit_starts_reloads_and_outlives_its_daemon
        fstab_lines_mount_remount_and_outlive_their_daemon
        an_automount_mounts_on_demand
        an_upgrade_goes_unnoticed_by_readers
        systemd_mounts_again_when_the_supervisor_is_killed
    )
else
    boot=2 steps=(
        the_shutdown_was_clean
        everything_is_mounted_at_boot_with_its_pins
        everything_stops
        the_commands_find_the_stores_of_stopped_mounts
        a_purge_stops_the_unit_and_keeps_the_stores
    )
fi
echo "Boot $boot: Linux $(uname -r), $(systemctl --version | sed 1q)"
failures=0
for step in "${steps[@]}"; do
    began=$SECONDS
    # Bash would ignore `set -e` in the condition of an `if`.
    (set -Eeuo pipefail; trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR; "$step")
    case $? in
        0) echo "passed in $((SECONDS - began)) s: ${step//_/ }" ;;
        *) echo "FAILED: ${step//_/ }"; journalctl -b -n 20; failures=$((failures + 1)) ;;
    esac
done
# The next boot reads the journal from here on.
journalctl -n 1 -o json | jq -r .__CURSOR > cursor
[ $failures = 0 ] && echo "all steps of boot $boot passed"
