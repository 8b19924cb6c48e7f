package sizing

import (
	"fmt"
	"image/color"
	"io"
	"math"
	"strconv"
	"strings"
	"unicode"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	chartWidth, chartHeight = 680, 420 // points
	legendWidth             = 110
	margin                  = 10
	titleRunes              = 105
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart, with
// grey and purple for its yellow. The last curve gets the first colour.
var palette = []color.RGBA{
	{213, 94, 0, 255}, {0, 114, 178, 255}, {86, 180, 233, 255}, {0, 158, 115, 255}, {230, 159, 0, 255},
	{204, 121, 167, 255}, {90, 60, 150, 255}, {130, 130, 130, 255}, {0, 0, 0, 255},
}

// WriteSVG draws curves, which must have points, under the lines of a title.
func WriteSVG(w io.Writer, title []string, curves []Curve, target float64) error {
	p := plot.New()
	p.Title.Text = titleText(title)
	p.Title.Padding = margin
	p.X.Label.Text, p.Y.Label.Text = "capacity (slots)", "hit ratio"
	p.X.Scale = plot.LogScale{}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{225}, color.Gray{225}
	p.Add(grid)

	legend := plot.NewLegend()
	legend.Top, legend.Left, legend.Padding, legend.ThumbnailWidth = true, true, 4, 26
	lowest := target
	var lines []plot.Plotter
	for i := range curves { // the last, and usually best, heads the legend and is drawn on top
		curve := curves[len(curves)-1-i]
		xys := make(plotter.XYs, len(curve.Points))
		for j, point := range curve.Points {
			xys[j] = plotter.XY{X: float64(point.Capacity), Y: point.HitRatio}
			lowest = min(lowest, point.HitRatio)
		}
		line, marks, err := plotter.NewLinePoints(xys)
		if err != nil {
			return err
		}
		line.Color, line.Width = palette[i%len(palette)], 1.2
		marks.Color, marks.Shape, marks.Radius = line.Color, plotutil.Shape(i), 3
		legend.Add(curve.Planner, line, marks)
		lines = append([]plot.Plotter{line, marks}, lines...)
	}
	goal := plotter.NewFunction(func(float64) float64 { return target })
	goal.Color, goal.Dashes, goal.Samples = color.Gray{90}, []vg.Length{4, 3}, 2
	legend.Add(fmt.Sprintf("target %.6g%%", 100*target), goal)
	p.Add(append(lines, goal)...)

	p.X.Tick.Marker = capacityTicks(curves[0].Points)
	p.X.Min, p.X.Max = p.X.Min/1.1, p.X.Max*1.1
	floor := min(int(lowest*10), 9)
	p.Y.Min, p.Y.Max = float64(floor)/10, 1
	var ticks plot.ConstantTicks
	for tenth := floor; tenth <= 10; tenth++ {
		ticks = append(ticks, plot.Tick{Value: float64(tenth) / 10, Label: strconv.Itoa(10*tenth) + "%"})
	}
	p.Y.Tick.Marker = ticks

	for _, f := range []*font.Font{&p.X.Label.TextStyle.Font, &p.Y.Label.TextStyle.Font, &p.X.Tick.Label.Font, &p.Y.Tick.Label.Font, &legend.TextStyle.Font, &p.Title.TextStyle.Font} {
		f.Variant, f.Size = "Sans", 11
	}
	svg := vgsvg.New(chartWidth, chartHeight)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	p.Draw(draw.Crop(page, margin, -legendWidth-2*margin, margin, -margin))
	legend.Draw(draw.Crop(page, chartWidth-legendWidth-margin, 0, 0, -5*margin))
	_, err := svg.WriteTo(w)
	return err
}

// titleText makes lines fit the page. The canvas escapes markup, but lets
// through characters that XML forbids.
func titleText(lines []string) string {
	var fitted []string
	for _, line := range lines {
		runes := []rune(line)
		for i, r := range runes {
			if !unicode.IsPrint(r) {
				runes[i] = unicode.ReplacementChar
			}
		}
		if len(runes) > titleRunes {
			runes = append(runes[:titleRunes-1], '…')
		}
		fitted = append(fitted, string(runes))
	}
	return strings.Join(fitted, "\n")
}

// capacityTicks labels the measured capacities, but for those that would crowd.
func capacityTicks(points []Point) (ticks plot.ConstantTicks) {
	room := math.Pow(float64(points[len(points)-1].Capacity)/float64(points[0].Capacity), 1.0/14)
	labelled := 0.0
	for _, point := range points {
		tick := plot.Tick{Value: float64(point.Capacity)}
		if tick.Value >= labelled*room {
			tick.Label, labelled = strconv.Itoa(point.Capacity), tick.Value
			if point.Capacity%1000 == 0 {
				tick.Label = strconv.Itoa(point.Capacity/1000) + "k"
			}
		}
		ticks = append(ticks, tick)
	}
	return ticks
}
