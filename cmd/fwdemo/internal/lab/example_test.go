package lab_test

import (
	"context"
	"fmt"

	"github.com/hotfib/hotfib/cmd/fwdemo/internal/lab"
	"github.com/hotfib/hotfib/ebpf"
)

func Example() {
	report, err := lab.Run(context.Background(), lab.Config{Mode: ebpf.ModeNative})
	if err != nil {
		fmt.Println(err) // as without root
		return
	}
	fmt.Printf("%d of %d delivered, %.0f%% hits\n", report.Delivered, report.Sent, 100*report.HitRatio())
}
