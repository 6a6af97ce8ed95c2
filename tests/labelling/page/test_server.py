"""Who gets an answer from the page's server, and what a request can change."""

import http.client
import json
import signal
import socket
import sys
from urllib.parse import urlsplit

import psutil
import pytest

from lightning_dufp import DuFPError, Review
from lightning_dufp.cli import main
from lightning_dufp.labelling.page.routes import MAX_REQUEST_BYTES


class Client:
    def __init__(self, url):
        self.address = urlsplit(url)
        self.key = self.ask("/run")["key"]

    def send(self, path, body=None, query=None, **headers):
        connection = http.client.HTTPConnection(self.address.netloc, timeout=60)
        target = f"{path}?{self.address.query if query is None else query}"
        method, body = ("GET", None) if body is None else ("POST", body if isinstance(body, str) else json.dumps(body))
        connection.request(method, target, body, {"Content-Type": "application/json"} | headers)
        response = connection.getresponse()
        return response.status, response.read().decode()

    def ask(self, path, **body):
        status, text = self.send(path, body)
        assert status == 200, text
        return json.loads(text)

    def change(self, **fields):
        return {"run": self.key, "id": "a", "source": "pick", "positions": [5], "labels": [1]} | fields

    def upcoming(self, **fields):
        usual = {"run": self.key, "source": "pick", "count": 3, "shown": [], "without": [], "have": []}
        return self.ask("/next", **usual | fields)


def test_only_the_page_itself_gets_an_answer(make_run, serve):
    review = make_run()
    client = Client(serve(review).url)
    strangers = [
        {"query": ""},
        {"query": "token=" + "0" * 48},
        {"query": "token=%C3%A9"},
        {"Origin": "http://example.org"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "example.org"},
        {"Host": "127.0.0.1.example.org", "Origin": "http://127.0.0.1.example.org"},
    ]
    for stranger in strangers:
        for path, body in (("/", None), ("/run", {}), ("/labels", client.change())):
            status, text = client.send(path, body, **stranger)
            assert status == 403
            assert len(text) < 100
    assert not review.history()
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.send("/labels", client.change(), **tunnel)[0] == 200
    assert review.labels[5] == 1


def test_no_request_reaches_a_file(make_run, serve):
    client = Client(serve(make_run()).url)
    for path in ("/ranking.csv", "/static/app.js", "/../run/ranking.csv", "/labels"):
        assert client.send(path)[0] == 404


def test_bad_requests_store_nothing(make_run, serve):
    review = make_run()
    client = Client(serve(review).url)
    assert client.send("/labels", "{}", **{"Content-Length": str(MAX_REQUEST_BYTES + 1)})[0] == 413
    assert client.send("/labels", client.change(), **{"Content-Type": "text/plain"})[0] == 415
    for body in ("{", "[]"):
        assert client.send("/labels", body)[0] == 400
    wrong = [{"run": "another"}, {"source": "sheet"}, {"labels": [4]}, {"labels": [True]}, {"labels": [1, 1]}]
    for fields in (*wrong, {"positions": [101]}, {"positions": [-1]}, {"positions": "ranking.csv"}):
        assert client.send("/labels", client.change(**fields))[0] == 422
    assert not review.history()


def test_a_change_counts_once_and_undo_restores_what_it_replaced(make_run, serve):
    review = make_run()
    client = Client(serve(review).url)
    review.add([5], [3])
    first = client.change(positions=[5, 6, 7], labels=[1, 1, 1])
    client.ask("/labels", **first)
    review.add([7], [2])  # A colleague's correction.
    client.ask("/labels", **first | {"id": "b", "undoes": "a"})
    client.ask("/labels", **first)  # Another tab sends it late.
    assert review.labels[5:8].tolist() == [3, -1, 2]


def test_an_undo_after_a_restart_restores_what_the_browser_remembers(make_run, serve):
    review = make_run()
    review.add([5], [3])
    client = Client(serve(review).url)
    reply = client.ask("/labels", **client.change(positions=[5, 6], labels=[1, 1]))
    assert reply == {"found": [[5, 3]], "clashes": [{"position": 5, "theirs": 3, "kept": False}]}
    undo = client.change(positions=[5, 6], labels=[1, 1], id="b", undoes="a", had=[5], earlier=[3])
    Client(serve(review).url).ask("/labels", **undo)
    assert review.labels[5:7].tolist() == [3, -1]


def test_a_draw_is_sent_without_the_models_opinion_and_survives_a_restart(make_run, serve):
    review = make_run()
    reply = Client(serve(review).url).upcoming(source="draw")
    assert all(card.keys() == {"position", "id", "content", "error"} for card in reply["cards"])
    assert Client(serve(Review.open(review.folder)).url).upcoming(source="draw")["queue"] == reply["queue"]


def test_an_unreadable_input_is_reported_on_its_card(make_run, serve):
    review = make_run()
    bad, good = review.next(2).tolist()
    reply = Client(serve(review, list(range(101)), preview=lambda item: str(1 / (item - bad))).url).upcoming()
    cards = {card["position"]: card for card in reply["cards"]}
    assert "ZeroDivisionError" in cards[bad]["error"]
    assert cards[good]["content"] == {"text": str(1 / (good - bad))}


def test_a_pool_of_the_wrong_length_is_refused(make_run, serve):
    with pytest.raises(DuFPError, match="102 entries"):
        serve(make_run(), ["text"] * 102)


def test_a_port_is_refused_while_taken_and_free_after_closing(make_run, serve):
    review = make_run()
    first = serve(review)
    port = Client(first.url).address.port
    with pytest.raises(DuFPError, match=f"port {port}"):
        serve(review, port=port)
    assert Client(serve(review).url).address.port != port
    first.close()
    with pytest.raises(ConnectionError):
        socket.create_connection(("127.0.0.1", port))
    again = serve(review, port=port)
    assert Client(again.url).address.query != urlsplit(first.url).query


@pytest.mark.skipif(sys.platform == "win32" or signal.getsignal(signal.SIGINT) == signal.SIG_IGN, reason="needs Ctrl-C")
def test_the_command_takes_a_pool_listens_on_loopback_and_stops_at_ctrl_c(make_run, command, tmp_path):
    review = make_run()
    (tmp_path / "pool.txt").write_text("".join(f"given {row}\n" for row in range(101)))
    process, url = command(review.folder, "--pool", tmp_path / "pool.txt")
    client = Client(url)
    card = client.upcoming()["cards"][0]
    assert card["content"] == {"text": f"given {card['position']}"}
    assert card["rival"]["nearest"] == {"text": f"reference text {review.ranking.nearest_rival[card['position']]}"}
    sockets = psutil.Process(process.pid).net_connections()
    assert [entry.laddr.ip for entry in sockets if entry.status == "LISTEN"] == ["127.0.0.1"]
    client.ask("/labels", **client.change())
    process.send_signal(signal.SIGINT)
    assert "Labelled: 1 of 101" in process.stdout.read()
    assert process.wait() == 0


def test_a_folder_with_no_ranking_gets_an_error_and_no_address(tmp_path, capsys):
    assert main(["label", str(tmp_path), "--no-browser"]) == 1
    printed = capsys.readouterr()
    assert "ranking.csv" in printed.err
    assert not printed.out
