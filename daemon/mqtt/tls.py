"""The TLS context, made anew for each connection so that renewed certificates are used."""

import ssl

from calib.errors import InputError
from daemon.settings import MqttSettings


def tls_context(settings: MqttSettings) -> "ssl.SSLContext":  # in quotes, or OpenSSL would be loaded
    """Builds a TLS context from the settings' files. Raises InputError if one cannot be loaded."""
    key, path = "ca_file", settings.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        if settings.cert_file:
            key, path = "cert_file or key_file", settings.cert_file
            # With no password given, OpenSSL would prompt for that of an encrypted key.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise InputError(f"mqtt.{key}: cannot load {path}: {error}") from None
    # Python 3.13 demands extensions that mosquitto-tls(7) leaves out. Chain and name are still verified.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
