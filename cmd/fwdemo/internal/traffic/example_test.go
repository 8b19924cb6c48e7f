package traffic_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/traffic"
)

func ExampleSum() {
	const file = "192.0.2.9 5\n192.0.2.1\n192.0.2.9 2\n"
	demand, err := traffic.Sum(traffic.Records(strings.NewReader(file), traffic.Options{}))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(demand)
	// Output: [{192.0.2.1 1} {192.0.2.9 7}]
}
