"""The engine for any inputs: dense blocks of values, which are exact where one block holds all."""
