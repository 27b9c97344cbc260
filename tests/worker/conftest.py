import pytest

from support.tasks import Worker


@pytest.fixture
def start(launch):
    return lambda *arguments, **environment: Worker(launch("worker", "--port", 0, *arguments, **environment))


@pytest.fixture
def upstream(server):
    return {"OPENAI_API_KEY": "sk-the-workers-own-key", "OPENAI_BASE_URL": server.url}
