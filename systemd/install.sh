#!/usr/bin/env bash
# Installs or upgrades sixport from this checkout, on Raspberry Pi OS or Debian 12 or later.
# The configuration, the udev rule and all state are left as they are.
# --with-broker also sets up Mosquitto, for this machine alone.
# With DESTDIR set, it only lays out the files under that folder.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
root=${DESTDIR:-}

case $* in
'') with_broker=false ;;
--with-broker) with_broker=true ;;
*) echo "usage: install.sh [--with-broker]" >&2; exit 2 ;;
esac

if [[ -z $root ]]; then
    ((EUID == 0)) || { echo "install.sh: run this with sudo" >&2; exit 2; }
    python3 -c 'import ensurepip' 2>/dev/null || { apt-get update && apt-get install --yes python3-venv; }
    # On 32-bit Raspberry Pi OS, numpy and scipy come from piwheels, whose builds do not bundle OpenBLAS.
    if [[ $(dpkg --print-architecture) == armhf && ! -e /usr/lib/arm-linux-gnueabihf/libopenblas.so.0 ]]; then
        apt-get update
        apt-get install --yes libopenblas0
    fi
    id sixport &>/dev/null || useradd --system --user-group --no-create-home --shell /usr/sbin/nologin sixport
fi

umask 022
# After an upgrade of Python, pip's script is still there but its packages are out of sight.
if ! "$root/opt/sixport/bin/pip" --version &>/dev/null; then
    # Not venv --clear: the folder may hold more than the environment.
    rm -rf "$root"/opt/sixport/{bin,include,lib,lib64,pyvenv.cfg}
    python3 -m venv "$root/opt/sixport"
fi
"$root/opt/sixport/bin/pip" install --quiet --upgrade "$(dirname "$here")[modbus,sparkplug]"

install_once() { [[ -e $root$3 ]] || install -D --mode "$1" "$2" "$root$3"; }
install_once 644 "$here/sixport.toml" /etc/sixport/sixport.toml
install_once 600 /dev/null /etc/sixport/mqtt-password
install_once 644 "$here/70-sixport.rules" /etc/udev/rules.d/70-sixport.rules
install -D --mode 644 "$here/sixport.service" "$root/etc/systemd/system/sixport.service"
install -D --mode 644 "$here/sixport-modules.conf" "$root/etc/modules-load.d/sixport.conf"
mkdir -p "$root/usr/local/bin"
ln -sf /opt/sixport/bin/sixport "$root/usr/local/bin/sixport"

ours=$root/etc/mosquitto/conf.d/00-sixport.conf
access_keys='listener|port|bind_(address|interface)|per_listener_settings|allow_anonymous|(password|psk|acl)_file|(auth_)?plugin'
# These apply to the listener that was named last, which before 0.4.0 was ours.
listener_keys='protocol|mount_point|socket_domain|(ca|cert|key)file|capath|psk_hint|use_username_as_clientid'

# others_setting KEYS; prints each of Mosquitto's files, other than ours, that has one of these keys.
others_setting() {
    grep -Els "^\s*($1)\s" "$root"/etc/mosquitto/{mosquitto.conf,conf.d/*.conf} | grep -Fvx "$ours" || true
}

# Prints our settings, with those switched off that another file has, since ours might override them.
broker_settings() {
    local key rest
    while read -r key rest; do
        [[ $key != [a-z]* || -z $(others_setting "$key") ]] || key="#$key"
        echo "$key${rest:+ $rest}"
    done <"$here/mosquitto-local.conf"
}

# Must be in place before our settings are.
install_guard() {
    install -D --mode 755 "$here/mosquitto-guard" "$root/opt/sixport/mosquitto-guard"
    install -D --mode 644 "$here/mosquitto-guard.conf" "$root/etc/systemd/system/mosquitto.service.d/sixport.conf"
    [[ -n $root ]] || systemctl daemon-reload
}

# Ours lets anyone on this machine in, so it is not added to a broker that someone has set up otherwise.
set_up_broker() {
    local theirs
    if [[ -z $root && ! -x /usr/sbin/mosquitto ]]; then
        apt-get update
        apt-get install --yes mosquitto
    fi
    if [[ ! -e $ours ]]; then
        theirs=$(others_setting "$access_keys")
        if [[ -n $theirs ]]; then
            echo "Mosquitto is left as it is, since you have set it up in:" "$theirs" >&2
            return
        fi
        install_guard
        mkdir -p "${ours%/*}"
        broker_settings >"$ours"
        [[ -n $root ]] || systemctl restart mosquitto
    fi
    [[ -n $root ]] || systemctl enable --now mosquitto
}

# Replaces the lines that we wrote before 0.4.0, unless that would change who gets in. Lines that were added stay.
upgrade_broker() {
    local added old=('per_listener_settings true' 'listener 1883 127.0.0.1' 'allow_anonymous true')
    local old_comments='^# (A broker for this machine alone,|Anyone who can sign in|So that a listener that you add)|^$'
    grep -Eqs '^\s*per_listener_settings\s+true' "$ours" || return 0
    added=$(grep -Fvx "${old[@]/#/-e}" "$ours" | grep -Ev "$old_comments" || true)
    if (($(grep -Fcx "${old[@]/#/-e}" "$ours") != ${#old[@]})) ||
        grep -Eq "^\s*($access_keys|$listener_keys)\s" <<<"$added" ||
        [[ -n $(others_setting "$access_keys|$listener_keys") ]]; then
        echo "$ours is left as it is, since you have changed Mosquitto's listeners or logins. With its" \
            "per_listener_settings, Mosquitto 2.0.12 and later queue nothing for a subscriber that is away." \
            "See docs/running/upgrading.md." >&2
        return
    fi
    install_guard
    cp -p "$ours" "$ours.new"  # for its owner and mode, since an added line may hold a password
    { broker_settings && printf '%s' "${added:+$'\n'$added$'\n'}"; } >"$ours.new"
    mv "$ours.new" "$ours"
    [[ -n $root ]] || systemctl try-restart mosquitto
}
upgrade_broker
if $with_broker; then set_up_broker; fi

if [[ -z $root ]]; then
    systemctl restart systemd-modules-load
    udevadm control --reload
    udevadm trigger --subsystem-match=tty
    systemctl daemon-reload
    systemctl enable sixport
    systemctl try-restart sixport
    systemctl is-active --quiet sixport || echo "Edit /etc/sixport/sixport.toml, then: sudo systemctl start sixport"
fi
