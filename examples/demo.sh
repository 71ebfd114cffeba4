#!/bin/sh
# A throw-away site with one account, as `make run` starts it. Usage: demo.sh FOLDER PORT TLS_PORT
set -eu
site=$1
bin=$(dirname "$(command -v authd)")
export AUTHD_CONFIG="$site/authd.toml"

field() { python -c "import json, sys; print(json.load(open('$site/$1.json'))['$2'])"; }

if [ ! -e "$site/demo.crt" ]; then
    umask 077
    authd init "$site" --port "$2" --tls-port "$3" >/dev/null
    python -c "import secrets; print(secrets.token_hex(12))" >"$site/password"
    authd user add demo --full-name "Demo Account" --password-stdin <"$site/password" >/dev/null
    for scheme in wsse livejournal pixelpost; do
        authd key add demo --scheme $scheme --json >"$site/$scheme.json"
    done
    field wsse secret >"$site/wsse.secret"
    field livejournal secret >"$site/livejournal.secret"
    field pixelpost private_key >"$site/pixelpost.secret"
    authd cert issue demo --out "$site" >/dev/null
fi

settings=$(sed -e "/^listen =/s/tcp:[0-9]*/tcp:$2/" -e "/^listen_tls =/s/tcp:[0-9]*/tcp:$3/" "$AUTHD_CONFIG")
printf '%s\n' "$settings" >"$AUTHD_CONFIG"
url=http://127.0.0.1:$2
cat <<END

Paste these into another terminal, in this folder. Ctrl-C stops authd.

  $bin/authd try basic $url --user demo < $site/password
  $bin/authd try trylogin $url --user demo < $site/password
  $bin/authd try wsse $url --user demo < $site/wsse.secret
  $bin/authd try livejournal $url --user demo < $site/livejournal.secret
  $bin/authd try pixelpost $url --public-key $(field pixelpost public_key) < $site/pixelpost.secret
  $bin/authd try clarens $url --cert $site/demo.crt --key $site/demo.key --ca $site/ca.crt

Each login adds a line to $site/audit.log.

END
exec twistd --nodaemon --pidfile= authd --config "$AUTHD_CONFIG"
