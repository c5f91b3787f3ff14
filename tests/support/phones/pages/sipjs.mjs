// A phone on SIP.js's stock SimpleUser. browser.rs works it through `phone`.
/* global document */
import { Web } from "sip.js";

let user;

globalThis.phone = {
  isRegistered: false,
  isInCall: false,

  async register({ websocket, uri, name, password }) {
    user = new Web.SimpleUser(websocket, {
      aor: uri,
      media: { remote: { audio: document.querySelector("audio") } },
      userAgentOptions: {
        authorizationUsername: name,
        authorizationPassword: password,
        // The default is a STUN server of Google's, which a test must not call.
        sessionDescriptionHandlerFactoryOptions: { peerConnectionConfiguration: { iceServers: [] } },
      },
      delegate: {
        onRegistered: () => (this.isRegistered = true),
        onCallReceived: () => user.answer(),
        onCallAnswered: () => (this.isInCall = true),
        onCallHangup: () => (this.isInCall = false),
      },
    });
    await user.connect();
    await user.register();
  },

  connection: () => user.session.sessionDescriptionHandler.peerConnection,
  dial: (uri) => user.call(uri),
  hold: () => user.hold(),
  resume: () => user.unhold(),
  hangUp: () => user.hangup(),
};
