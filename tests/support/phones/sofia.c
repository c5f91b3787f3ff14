/* A phone on sofia-sip's user agent, with the library's defaults. It answers every call.
 *
 *   sofia LISTEN PROXY USER DOMAIN PASSWORD [info]
 *
 * With "info" the application takes INFO and answers 200, as FreeSWITCH does.
 * It reads "dial URI", "hold", "resume" and "hangup", and prints a line for each event. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <sofia-sip/nua.h>
#include <sofia-sip/sip_status.h>
#include <sofia-sip/soa_tag.h>

/* It sends no sound, so it names the discard port. */
#define MEDIA "m=audio 9 RTP/AVP 0"

static nua_t *agent;
static nua_handle_t *call;
static char credentials[512];
/* What to print when the call is next ready. */
static char const *awaited;

static void on_call_state(nua_handle_t *handle, tagi_t tags[]) {
  int state = nua_callstate_init;
  tl_gets(tags, NUTAG_CALLSTATE_REF(state), TAG_END());
  if (state == nua_callstate_terminated) {
    puts("ended");
    nua_handle_destroy(handle);
    call = NULL;
  } else if (state == nua_callstate_ready && awaited) {
    puts(awaited);
    awaited = NULL;
  }
}

static void on_event(nua_event_t event, int status, char const *phrase, nua_t *nua,
                     nua_magic_t *magic, nua_handle_t *handle, nua_hmagic_t *handle_magic,
                     sip_t const *message, tagi_t tags[]) {
  printf("%s %d %s\n", nua_event_name(event), status, phrase);
  if (event != nua_i_state && (status == 401 || status == 407)) {
    nua_authenticate(handle, NUTAG_AUTH(credentials), TAG_END());
  } else if (event == nua_r_register && status == 200) {
    puts("registered");
  } else if (event == nua_r_invite && status >= 300) {
    awaited = NULL;
  } else if (event == nua_i_invite && status < 200) {
    if (!call) awaited = "connected";
    call = handle;
    nua_respond(handle, SIP_200_OK, SOATAG_USER_SDP_STR(MEDIA), TAG_END());
  } else if (event == nua_i_info && status < 200) {
    nua_respond(handle, SIP_200_OK, NUTAG_WITH_THIS(nua), TAG_END());
  } else if (event == nua_i_state) {
    on_call_state(handle, tags);
  }
}

static int on_order(su_root_magic_t *magic, su_wait_t *wait, su_wakeup_arg_t *root) {
  char line[512], uri[512];
  if (!fgets(line, sizeof line, stdin)) {
    su_root_break(root);
  } else if (sscanf(line, "dial %511s", uri) == 1) {
    awaited = "connected";
    call = nua_handle(agent, NULL, SIPTAG_TO_STR(uri), TAG_END());
    nua_invite(call, SOATAG_USER_SDP_STR(MEDIA), TAG_END());
  } else if (!strcmp(line, "hold\n")) {
    awaited = "held";
    nua_invite(call, SOATAG_HOLD("*"), TAG_END());
  } else if (!strcmp(line, "resume\n")) {
    awaited = "resumed";
    nua_invite(call, SOATAG_HOLD(NULL), TAG_END());
  } else if (!strcmp(line, "hangup\n")) {
    nua_bye(call, TAG_END());
  }
  return 0;
}

int main(int count, char **arguments) {
  if (count < 6) {
    fputs("usage: sofia LISTEN PROXY USER DOMAIN PASSWORD [info]\n", stderr);
    return 2;
  }
  char const *user = arguments[3], *domain = arguments[4];
  int takes_info = count > 6;
  char listen[128], proxy[128], address[256];
  snprintf(listen, sizeof listen, "sip:%s", arguments[1]);
  snprintf(proxy, sizeof proxy, "sip:%s", arguments[2]);
  snprintf(address, sizeof address, "sip:%s@%s", user, domain);
  snprintf(credentials, sizeof credentials, "Digest:\"%s\":%s:%s", domain, user, arguments[5]);
  /* An order that waited in stdio's buffer would not wake the loop. */
  setvbuf(stdin, NULL, _IONBF, 0);
  setvbuf(stdout, NULL, _IOLBF, 0);

  su_init();
  su_root_t *root = su_root_create(NULL);
  agent = nua_create(root, on_event, NULL, NUTAG_URL(listen), NUTAG_PROXY(proxy),
                     SIPTAG_FROM_STR(address), SOATAG_ADDRESS("127.0.0.1"),
                     TAG_IF(takes_info, NUTAG_ALLOW("INFO")),
                     TAG_IF(takes_info, NUTAG_APPL_METHOD("INFO")), TAG_END());
  if (!agent) return 1;
  su_wait_t orders;
  su_wait_create(&orders, STDIN_FILENO, SU_WAIT_IN);
  su_root_register(root, &orders, on_order, root, 0);
  nua_register(nua_handle(agent, NULL, SIPTAG_TO_STR(address), TAG_END()), TAG_END());
  su_root_run(root);
  return 0;
}
