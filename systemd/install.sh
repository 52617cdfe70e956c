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

# Ours lets anyone on this machine in, so it is not added to a broker that someone has set up otherwise.
set_up_broker() {
    local ours=/etc/mosquitto/conf.d/00-sixport.conf theirs
    local keys='listener|port|bind_address|per_listener_settings|allow_anonymous|(password|psk|acl)_file|(auth_)?plugin'
    if [[ -z $root && ! -x /usr/sbin/mosquitto ]]; then
        apt-get update
        apt-get install --yes mosquitto
    fi
    if [[ ! -e $root$ours ]]; then
        theirs=$(grep -Els "^\s*($keys)\s" "$root"/etc/mosquitto/{mosquitto.conf,conf.d/*.conf} || true)
        if [[ -n $theirs ]]; then
            echo "Mosquitto is left as it is, since you have set it up in:" "$theirs" >&2
            return
        fi
        install_once 644 "$here/mosquitto-local.conf" "$ours"
        [[ -n $root ]] || systemctl restart mosquitto
    fi
    [[ -n $root ]] || systemctl enable --now mosquitto
}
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
