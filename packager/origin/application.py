"""A responder as an aiohttp application."""

from aiohttp import web

from packager.origin.messages import Request, Responder, send_blocks


def aiohttp_application(respond: Responder) -> web.Application:
    """Return an application, to run or to mount."""

    async def handle(request: web.Request) -> web.StreamResponse:
        url, path = request.rel_url, request.match_info["path"]
        status, headers, body = await respond(
            Request(
                request.method,
                path,
                url.query,
                url.raw_query_string,
                request.headers,
                request.remote,
            )
        )
        if isinstance(body, bytes):
            return web.Response(status=status, headers=headers, body=body)
        response = web.StreamResponse(status=status, headers=headers)
        if request.method != "HEAD":

            async def write(block: bytes) -> None:
                await response.prepare(request)
                await response.write(block)

            if not await send_blocks(body, write) and request.transport is not None:
                request.transport.abort()
        return response

    application = web.Application()
    application.add_routes([web.get("/{path:.*}", handle), web.options("/{path:.*}", handle)])
    return application
