// Prebuild builds the servers that the tests start, ahead of the tests.
package main

import (
	"log"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func main() {
	if err := testserver.BuildTools(); err != nil {
		log.Fatal(err)
	}
}
