"""The live page: a board that notes what streams do, and the endpoints that show it."""
