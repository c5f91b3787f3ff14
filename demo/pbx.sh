#!/usr/bin/env bash
# A vendor rings in through a PBX's trunk, reads out a code, and has a shell until he hangs up.
# It needs root, baresip, python3, OpenSSH's client and server, and an Asterisk:
#
#   tests/asterisk/install.sh /var/tmp/asterisk && SCACA_ASTERISK=/var/tmp/asterisk demo/pbx.sh
set -euo pipefail
# shellcheck source=demo/steps.sh
source "$(dirname "$0")/steps.sh"

[[ -x ${SCACA_ASTERISK:-}/usr/sbin/asterisk && -n ${SCACA_ASTERISK:-} ]] ||
  fail "set SCACA_ASTERISK to a folder that tests/asterisk/install.sh has made"
sshd=$(PATH=$PATH:/usr/sbin command -v sshd) || fail "there is no sshd; install OpenSSH's server"
# The phones listen on every address, so all runs in a network namespace that has only loopback.
if [[ ${1:-} != --isolated ]]; then
  rmdir "$work"
  exec unshare --net "$0" --isolated
fi
ip link set lo up
pbx=$(chroot "$SCACA_ASTERISK" mktemp -d -p /tmp)
trap 'finish; rm -rf "$SCACA_ASTERISK$pbx"' EXIT
company=$work/a alice=$work/a-users/alice vendor=$work/vendor gateway=http://127.0.0.1:8901

# phone NAME PORT ACCOUNT [ARGUMENT...]: starts a baresip that says nothing for two minutes.
phone() {
  mkdir "$work/phone-$1"
  echo "$3" >"$work/phone-$1/accounts"
  printf '%s\n' "poll_method epoll" "sip_listen 127.0.0.1:$2" "net_interface 127.0.0.1" \
    "audio_source aufile,$work/silence.wav" "audio_player aubridge,ear" "audio_alert aubridge,bell" \
    "module_path /usr/lib/baresip/modules" "module "{g711,aufile,aubridge}.so "module_tmp account.so" \
    "module_app menu.so" >"$work/phone-$1/config"
  start "$1" baresip -4 -f "$work/phone-$1" "${@:4}"
}
python3 -c 'import sys, wave
with wave.open(sys.argv[1], "w") as sound:
    sound.setparams((1, 2, 8000, 0, "NONE", ""))
    sound.writeframes(bytes(2 * 8000 * 120))' "$work/silence.wav"

step "The company has an Asterisk, on which Alice is 1001"
mkdir "$SCACA_ASTERISK$pbx"/{etc,run}
for file in "$demo"/../tests/asterisk/pbx/*.conf; do
  sed "s|@DIR@|$pbx|" "$file" >"$SCACA_ASTERISK$pbx/etc/${file##*/}"
done
start Asterisk chroot "$SCACA_ASTERISK" asterisk -f -n -C "$pbx/etc/asterisk.conf"
await Asterisk "Asterisk Ready" >/dev/null
phone Desk 6010 "<sip:1001@127.0.0.1>;auth_pass=phone-secret;answermode=auto"
await Desk "200 OK" >/dev/null

step "It sets up scaca, and lets Alice share a shell with whomever she admits"
expect 0 "alice" as "$company" init a.example --user alice --share support --with '*'
expect 0 "TrustedUserCAKeys" as "$company" resource add shell --role support --ssh "$(id -un)@127.0.0.1:2222"
as "$company" resource ssh-ca shell >"$work/ca.pub"
ssh-keygen -q -N '' -t ed25519 -f "$work/host"
mkdir -p /run/sshd
start Sshd "$sshd" -De -f /dev/null -h "$work/host" -o "ListenAddress 127.0.0.1:2222" -o "PidFile none" \
  -o "AuthorizedKeysFile none" -o "AuthenticationMethods publickey" -o "TrustedUserCAKeys $work/ca.pub"
await Sshd listening >/dev/null
start Manager "$SCACA" --home "$company" manager
await Manager ready

step "scaca listens to the PBX. No phone and no dial plan is changed."
install -m 600 /dev/stdin "$company/ami.secret" <<<ami-secret
cat >>"$company/scaca.toml" <<'EOF'

[asterisk]
ami = "127.0.0.1:5038"
username = "scaca"
secret_file = "ami.secret"
endpoints = { "1001" = "alice@a.example" }
EOF
start Listener "$SCACA" --home "$company" asterisk
await Listener ready

step "A vendor rings in through the trunk. His caller ID is shown, and gives him nothing."
phone Line 6040 '"Vendor Ltd" <sip:trunk@127.0.0.1>;regint=0' -e "/dial 1001"
await Line "Call established" >/dev/null
for ((tries = 0; tries < 900; tries++)); do
  [[ $(as "$alice" session list 2>&1) != *Vendor* ]] || break
  sleep 0.1
done
expect 0 "Vendor Ltd" as "$alice" session list

step "He has no account. He asks the gateway for a code, and reads it out."
start Vendor "$SCACA" --home "$vendor" join "$gateway"
await Vendor -
code=$said
expect 1 "denied" as "$vendor" ssh "$gateway/shell" -- true

step "Alice enters it, and he logs in"
expect 0 "admitted" as "$alice" session admit "$code" --yes
await Vendor "admitted by"
start Shell "$SCACA" --home "$vendor" ssh shell -- 'while echo still here; do sleep 1; done'
await Shell "still here"

step "He hangs up. The shell dies, and he is refused."
kill -INT "${pid_of[Line]}"
await Shell "the call has ended"
await_end Vendor
expect 1 "denied" as "$vendor" ssh "$gateway/shell" -- true

printf '\nThe vendor had a shell for the call, and no longer.\n'
