#!/usr/bin/env bash
# Installs or upgrades sixport from this checkout, on Raspberry Pi OS or Debian 12 or later.
# The configuration, the udev rule and all state are left as they are.
# With DESTDIR set, it only lays out the files under that folder.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
root=${DESTDIR:-}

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

if [[ -z $root ]]; then
    systemctl restart systemd-modules-load
    udevadm control --reload
    udevadm trigger --subsystem-match=tty
    systemctl daemon-reload
    systemctl enable sixport
    systemctl try-restart sixport
    systemctl is-active --quiet sixport || echo "Edit /etc/sixport/sixport.toml, then: sudo systemctl start sixport"
fi
