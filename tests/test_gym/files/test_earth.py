import json

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from support import EXAMPLES, cli
from tdma_gym import InputError

SITE = [("a", 14.5021, 46.0512), ("b", 14.50262, 46.05131), ("c", 14.50238, 46.05087)]


def table(header, site=SITE):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in site)


def geojson(points, **more):
    features = [
        {"id": name, "geometry": {"type": "Point", "coordinates": place}, "properties": properties}
        for name, place, properties in points
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def places(net):
    return np.vstack([net.sink_positions, net.node_positions])


@pytest.mark.parametrize(
    ("lon", "lat", "east", "north"),
    # Metres in a degree, from the standard tables for WGS 84.
    [(10, 0, 111_320, 110_574), (-70, -45, 78_847, 111_132), (179.9995, 60, 55_800, 111_412)],
)
def test_degrees_become_true_metres(read, lon, lat, east, north):
    beside = (lon + 0.001 + 180) % 360 - 180
    site = [("a", lon, lat), ("b", beside, lat), ("c", lon, lat + 0.001)]
    net = read(table("id,lon,lat", site), sinks="a", tx_power_dbm=20)
    offsets = net.node_positions - net.sink_positions
    assert offsets == pytest.approx(np.diag([east, north]) / 1000, abs=0.005)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("id,x,y"), {"units": "degrees"}),
        (table("id,x (deg),y (deg)"), {}),
        (table("id,y,x"), {"columns": "lat=x,lon=y"}),
        (table("Sensor ID,Longitude (°),Latitude (°)"), {}),
        (table("id;lng;lat").replace(",", ";").replace(".", ","), {}),
        (table("id,lon,lat", [(n, f"{x}° E", f"N {y}") for n, x, y in SITE]), {}),
        (table("id,lon,lat").replace("46.0512", "46°3′4.32″N"), {}),
        (table("id,lon,lat", SITE[1:] + SITE[:1]), {}),
        (geojson([(n, [x, y], {"easting": 1, "northing": 2, "Lat": 0}) for n, x, y in SITE]), {}),
    ],
)
def test_ways_to_write_a_place(read, content, options):
    expected = pdist(places(read(table("id,lon,lat"), sinks="a")))
    assert pdist(places(read(content, sinks="a", **options))) == pytest.approx(expected)


def test_south_and_west_are_negative(read):
    lettered = table("id,lon,lat", [(n, f"{x}W", f"{y}S") for n, x, y in SITE])
    signed = table("id,lon,lat", [(n, -x, -y) for n, x, y in SITE])
    assert read(lettered, sinks="a") == read(signed, sinks="a")


def test_heights_are_used_only_if_every_radio_has_one(read):
    points = [("a", [5, 50, 100], {"is_sink": True}), ("b", [5, 50, 130], None)]
    assert pdist(places(read(geojson(points)))) == pytest.approx([30])
    net = read(geojson([*points, ("c", [5.0001, 50], {})]))
    assert net.node_positions.shape == (2, 2)
    assert "1 of the 3 radios have none" in net.notes[-1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table("name,X,Y"), 'look like degrees.*units="degrees".*units="m"'),
        (table("id,x,y", [*SITE, ("nofix", 0, 0)]), "look like degrees"),
        (
            table("id,x,y", [(i, 14.5 + i / 1e4, 46.05) for i in range(9)]) + "t,41.5,46",
            "look like",
        ),
        ("14.5021 46.0512\n14.5026 46.0513\n14.5023 46.0508\n", "look like degrees"),
        *(
            (table("id,x,y", [*SITE, *strays]), "look like degrees: .* of 14.50")
            for strays in (
                [("nofix", -999, -999)],
                [("nofix", -1, -1)],
                [("swapped", 46.05, 14.5)],
                [("nofix", 0, 0), ("none", 9999, 9999)],
            )
        ),
        (table("id,x,y", [*SITE, *((i, -999, -999) for i in range(9))]), "degrees: .* of 14.50"),
        ("id,x,y,z\nh,14.50,46.05,300\na,14.51,46.06,310\nb,14.52,46.05,305\n", "like degrees"),
        (table("id,lon,lat", [*SITE, ("nofix", 0, 0)]), "row 5: latitude 0, .* km from"),
        ("id,lat,lon\na,120.5,30.1\n", "row 2: the latitude 120.5 is not in degrees"),
        ("id,lat,lon\na,46.5E,30.1N\n", "row 2: '30.1N' is not a longitude"),
        (geojson([("a", [1, 2], {})], crs={"properties": {"name": "EPSG:3857"}}), "3857.*units="),
        (geojson([("a", [1], {})]), "feature 1 needs one point"),
    ],
)
def test_doubtful_places_are_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content, clusters=1)


def test_metres_are_not_taken_for_degrees(read):
    rng = np.random.default_rng(0)
    for side, corner in [(1, 0), (3, 20), (10, 45), (100, 0), (0.9, 500)]:
        points = corner + rng.uniform(0, side, (12, 2))
        net = read(table("id,x,y", [(i, *point) for i, point in enumerate(points)]), sinks="0")
        assert (places(net) == points).all()


def test_a_senseless_network_gives_a_warning(read):
    with pytest.warns(UserWarning, match="all radios lie within 0.052 cm"):
        net = read(table("id,x,y"), clusters=1, units="m")
    assert net.notes[-1].startswith("Warning")
    with pytest.warns(UserWarning, match="no node reaches its sink"):
        read("id,x,y\na,0,0\nb,4000,0\nc,0,9000\n", clusters=1)
    with pytest.warns(UserWarning, match="no node reaches its sink.*which column is the sender"):
        read("src,dst,rssi\nhub,a,-60\nhub,b,-70\n", sinks="hub")
    assert read("id,x,y\na,0,0\nb,4000,0\n", sinks="a", units="mm").node_positions[0, 0] == 4


def test_neither_heights_nor_a_stray_hide_a_senseless_network(read):
    high = table("id,x,y,z", [(*row, 300 + 5 * index) for index, row in enumerate(SITE)])
    for text in (high, table("id,x,y", [*SITE, ("nofix", -999, -999)])):
        with pytest.warns(UserWarning, match="most radios lie within 0.052 cm"):
            read(text, sinks="a", units="m")
    mast = read("id,x,y,z\na,14.5,46,1\nb,14.5,46,5\nc,14.5,46,9\n", sinks="a")
    assert not any(note.startswith("Warning") for note in mast.notes)


def test_the_command_takes_the_same_options(tmp_path, read):
    path, out = tmp_path / "site.csv", tmp_path / "net.json"
    path.write_text(table("tag,x,y"))
    assert "--units degrees" in cli("convert", path, out, "--clusters", 1, fails=True)
    cli("convert", path, out, "--clusters", 1, "--units", "degrees", "--columns", "id=tag")
    assert read(out.read_text()) == read(table("id,lon,lat"), clusters=1)
    log = EXAMPLES / "packets.csv"
    cli("convert", log, out, "--sinks", "hub", "--tx-power-dbm", -5, "--rssi-only")
    assert read(out.read_text()) == read(log.read_text(), sinks="hub", tx_power_dbm=-5)
