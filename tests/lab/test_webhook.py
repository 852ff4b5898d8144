import http.server
import logging
import threading

import httpx

from qw_bluesky.lab.webhook import Webhook


def test_the_url_stays_out_of_httpxs_log_and_other_urls_stay_in(monkeypatch, caplog):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr("qw_bluesky.lab.webhook.RETRY_WAITS_S", ())
    caplog.set_level(logging.DEBUG)
    complaints = []
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        webhook = Webhook(f"{url}/s3cret", complaints.append)
        webhook.post({})
        webhook.close()
        httpx.get(f"{url}/public")
        server.shutdown()
    assert complaints == ["The webhook answered with status 501."]
    assert "s3cret" not in caplog.text
    assert "/public" in caplog.text
