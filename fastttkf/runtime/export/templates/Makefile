${cross}CFLAGS = -O2 -std=c99 -Wall -Wextra -pedantic
LDLIBS = $libraries

main: main.c $name.h $name.o
	$$(CC) $$(CFLAGS) $$(LDFLAGS) -o $$@ main.c $name.o $$(LDLIBS)

.PHONY: run
run: main
	$$(EMULATOR) ./main

