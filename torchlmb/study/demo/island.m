function mpc = island
% A MADE-UP island for the torchlmb demo. No place, plant or figure in it is real.
% Power is cheap in the west. The line across the ridge is full, so the east runs its diesel units.
mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	69	1	1.05	0.95;
	2	2	24	0	0	0	1	1	0	69	1	1.05	0.95;
	3	1	14	0	0	0	1	1	0	69	1	1.05	0.95;
	4	1	6	0	0	0	1	1	0	69	1	1.05	0.95;
	5	1	9	0	0	0	1	1	0	69	1	1.05	0.95;
	6	1	3	0	0	0	1	1	0	69	1	1.05	0.95;
	7	2	8	0	0	0	1	1	0	69	1	1.05	0.95;
	8	1	5	0	0	0	1	1	0	69	1	1.05	0.95;
	9	1	11	0	0	0	1	1	0	69	1	1.05	0.95;
	10	2	7	0	0	0	1	1	0	69	1	1.05	0.95;
	11	1	2	0	0	0	1	1	0	69	1	1.05	0.95;
	12	1	4	0	0	0	1	1	0	69	1	1.05	0.95;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	0	0	1	100	1	80	0;
	2	0	0	0	0	1	100	1	30	0;
	7	0	0	0	0	1	100	1	20	0;
	10	0	0	0	0	1	100	1	30	0;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.006	0.04	0	60	0	0	0	0	1	-360	360;
	1	4	0.009	0.06	0	50	0	0	0	0	1	-360	360;
	2	3	0.006	0.04	0	50	0	0	0	0	1	-360	360;
	4	5	0.009	0.06	0	40	0	0	0	0	1	-360	360;
	3	6	0.008	0.05	0	30	0	0	0	0	1	-360	360;
	5	6	0.008	0.05	0	30	0	0	0	0	1	-360	360;
	3	7	0.018	0.12	0	25	0	0	0	0	1	-360	360;
	6	8	0.012	0.08	0	9	0	0	0	0	1	-360	360;
	7	12	0.018	0.12	0	25	0	0	0	0	1	-360	360;
	8	9	0.008	0.05	0	25	0	0	0	0	1	-360	360;
	9	10	0.008	0.05	0	25	0	0	0	0	1	-360	360;
	10	12	0.012	0.08	0	25	0	0	0	0	1	-360	360;
	9	11	0.012	0.08	0	10	0	0	0	0	1	-360	360;
];

%	model	startup	shutdown	n	c2	c1	c0
mpc.gencost = [
	2	0	0	3	0.45	70	0;
	2	0	0	3	1.2	95	0;
	2	0	0	3	2.5	150	0;
	2	0	0	3	2.8	175	0;
];

mpc.bus_name = {
	'West Plant';
	'Harbour';
	'Old Town';
	'Sunset Bay';
	'North Shore';
	'Ridge';
	'South Beach';
	'Uplands';
	'East Town';
	'Cannery';
	'Far Point';
	'Salt Flats';
};
